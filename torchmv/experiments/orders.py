"""Stored pickles name `Study` by this path."""

from torchmv.studies.orders import Study  # noqa: F401
