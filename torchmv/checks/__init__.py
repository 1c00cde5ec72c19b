"""Checks of a model before a run, for mistakes that would otherwise give wrong numbers."""
