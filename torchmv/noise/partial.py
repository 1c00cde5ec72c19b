"""The noise from the start of a step up to any time within it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.driver import DrawnIncrement, Driver
from torchmv.noise.increment import Increment
from torchmv.noise.integrals import Integrals
from torchmv.noise.refinement import Composite, Interval

# The bridge halves a fine step so many times, and is a straight line within the last part.
_DEPTH = 24


@dataclass(frozen=True, eq=False, kw_only=True)
class Partial(Composite):
    """The fine steps from ``first`` up to the step ``last``, and a ``fraction`` of that one.

    It has no areas. They are of the size of the step, and this one is never followed by another.
    """

    first: int
    last: DrawnIncrement
    fraction: float

    def __post_init__(self) -> None:
        """Skip the checks, since a bridge's fields are right by construction."""

    def measure(self, atoms: Tensor) -> EmpiricalMeasure:
        return (self.parts[0] if self.parts else self.last).measure(atoms)

    def groups(self, particles: int, m: int) -> int:
        return self.last.groups(particles, m)

    def integrals(self, between_particles: bool) -> Integrals:
        own, *common = (dW.new_empty(0, *dW.shape) for dW in self.motions)
        no_terms = own, common[0] if common else None
        return Integrals(self.dt, self.dW, self.common_dW, lambda _: None, lambda: no_terms)


def up_to(driver: Driver, first: int, position: float) -> Increment:
    """The noise from the fine step ``first`` to a later ``position`` on the fine grid.

    Within a fine step it follows the bridge of the adaptive schemes. So the path at a time depends
    on the seed alone, and not on the other times at which it is asked for.
    """
    whole = int(position)
    if whole == position:
        return driver.span(first, whole - first)
    last, fraction = driver.span(whole, 1), position - whole
    parts: list[Increment] = [driver.span(first, whole - first)] if whole > first else []
    interval, rest = Interval(last.dt, last), fraction
    for _ in range(_DEPTH):
        (earlier, later), (passed, rest) = interval.halves(), divmod(2 * rest, 1)
        if passed and earlier.noise is not None:
            parts.append(earlier.noise)
        interval = later if passed else earlier
        if not rest:
            break
    assert interval.noise is not None
    totals = [rest * dW for dW in interval.noise.motions]
    for part in parts:
        totals = list(map(torch.add, totals, part.motions))
    return Partial(
        (position - first) * last.dt,
        totals[0],
        common_dW=totals[1].squeeze(-2) if totals[1:] else None,
        step_size=last.step_size,
        parts=tuple(parts),
        first=first,
        last=last,
        fraction=fraction,
    )
