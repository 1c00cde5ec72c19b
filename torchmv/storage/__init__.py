"""Checkpoint files: their format, the identity of the run in them, and safe writing."""
