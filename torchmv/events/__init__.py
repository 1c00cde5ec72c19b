"""Jumps, resets and resampling, which happen at the end of a step."""
