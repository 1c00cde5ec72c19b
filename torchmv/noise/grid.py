"""The time grid of a run."""

import bisect
import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import arguments


@dataclass(frozen=True)
class Grid:
    """``steps`` equal steps from ``t0`` to ``t1``."""

    t0: float
    t1: float
    steps: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "t0", arguments.finite("t0", self.t0))
        object.__setattr__(self, "t1", arguments.finite("t1", self.t1))
        object.__setattr__(self, "steps", arguments.integer("steps", self.steps))
        if self.t1 < self.t0:
            raise ValueError(
                f"t1 must be later than t0, got t0={self.t0} and t1={self.t1}: an Itô equation "
                "has no one meaning backwards in time. To reverse time, solve in s = t0 − t from "
                f"0 to {self.t0 - self.t1:g}, with the drift −b(t0 − s, x, mu) and the diffusion "
                "σ(t0 − s, x, mu)."
            )
        if not 0 < self.t1 - self.t0 < math.inf:
            raise ValueError(f"t1 must be later than t0, got t0={self.t0} and t1={self.t1}.")
        if self.dt < 2 * math.ulp(max(abs(self.t0), abs(self.t1))):
            raise ValueError(
                f"With steps={self.steps}, a step of {self.dt:.3g} is lost in the rounding of "
                f"times near {self.t1}. Take fewer steps, or move t0 to 0."
            )

    @property
    def dt(self) -> float:
        return (self.t1 - self.t0) / self.steps

    def time(self, step: int) -> float:
        """The time after ``step`` steps. It is never accumulated, so it does not drift."""
        return self.t1 if step == self.steps else self.t0 + step * self.dt

    def times(self, start: int, stop: int, device: torch.device) -> Tensor:
        """The times at which the steps ``start`` to ``stop - 1`` begin, in float64."""
        return self.t0 + torch.arange(start, stop, dtype=torch.float64, device=device) * self.dt

    def length(self, step: int) -> float:
        """The length of the step that begins after ``step`` steps."""
        return self.dt

    def position(self, t: float) -> float:
        """After how many steps, with their fraction, the time ``t`` comes."""
        return (t - self.t0) / self.dt

    def nearest(self, t: float) -> int:
        return min(max(round(self.position(t)), 0), self.steps)


@dataclass(frozen=True)
class UnevenGrid(Grid):
    """The steps between increasing ``knots``. Its ``dt`` is their mean length.

    Attributes:
        slack: how far rounding may have moved the knots.
    """

    knots: tuple[float, ...]
    slack: float

    def time(self, step: int) -> float:
        return self.knots[step]

    def times(self, start: int, stop: int, device: torch.device) -> Tensor:
        return torch.tensor(self.knots[start:stop], dtype=torch.float64).to(device)

    def length(self, step: int) -> float:
        return self.knots[step + 1] - self.knots[step]

    def position(self, t: float) -> float:
        step = min(max(bisect.bisect_right(self.knots, t) - 1, 0), self.steps - 1)
        return step + (t - self.knots[step]) / self.length(step)

    def places_on(self, grid: Grid) -> list[int] | None:
        """The index of each knot on ``grid``, or None if some knot is not on it."""
        places = [grid.nearest(t) for t in self.knots]
        slack = min(self.slack, 0.1 * grid.dt)
        fits = all(abs(grid.time(k) - t) <= slack for k, t in zip(places, self.knots, strict=True))
        return places if fits and len(set(places)) == len(places) else None

    def divided(self, parts: int) -> "UnevenGrid":
        """This grid with each step cut into so many equal parts."""
        pairs = itertools.pairwise(self.knots)
        knots = (*(a + (b - a) * k / parts for a, b in pairs for k in range(parts)), self.t1)
        return UnevenGrid(self.t0, self.t1, self.steps * parts, knots, self.slack)
