"""The numbers behind one line of a figure."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Curve:
    """A line with a band from `low` to `high`. One of them represents a run in a sweep's figure."""

    x: Sequence[float]
    y: Sequence[float]
    xlabel: str
    ylabel: str
    low: Sequence[float] | None = None
    high: Sequence[float] | None = None
    log: bool = True
