"""Stored pickles of a `MultilevelEstimate` name `Bias` by this path."""

from torchmv.studies.mlmc_bias import Bias  # noqa: F401
