"""The experiments of the command: one simulation, and an adapter for each study."""

from . import chaos, convergence, initial, lions_decay, mlmc, run, stability  # noqa: F401
