"""Stored pickles name these classes by this path."""

from torchmv.studies.mlmc_estimate import Level, MultilevelEstimate  # noqa: F401
