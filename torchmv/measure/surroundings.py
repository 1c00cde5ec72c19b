"""What a run carries besides its particles: their past, a shared state, and the records of events.

The solver makes them `current` around each step and each hook, and a measure keeps those that were
current when it was made. So they reach every place that evaluates a model, without being passed.
"""

import bisect
import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch
from torch import Tensor

# A time that is within this share of a step of a stored one takes that state.
_ROUNDING = 1e-6


@dataclass(eq=False)
class Surroundings:
    """The surroundings of the particles at ``time``.

    Attributes:
        shared: the state ``(..., 1, k)`` that the particles of a replica share, or None.
        delay: the longest delay, or None if the run keeps no past.
        times, states: the particles' past, up to the start of the step. The checks before a run
            have none, and take the present for the past.
        counts: how often each particle has fired in some events, or None outside the run's steps.
        above: for each crossing, the particles whose level was positive after the last step.
        next_shared: the shared state at the end of the step that is being taken.
        difference: the shortest displacement from its second argument to its first.
        inherit: the maps by which this step's resamplings give each copy its parent's row.
    """

    time: float
    shared: Tensor | None = None
    delay: float | None = None
    times: list[float] = field(default_factory=list)
    states: list[Tensor] = field(default_factory=list)
    counts: dict[str, Tensor] | None = None
    above: dict[str, Tensor] = field(default_factory=dict)
    difference: Callable[[Tensor, Tensor], Tensor] = torch.sub
    next_shared: Tensor | None = None
    inherit: list[Callable[[Tensor], Tensor]] = field(default_factory=list)

    def past(self, now: float, tau: float | Tensor, atoms: Tensor, constant: int) -> Tensor:
        """The particles at ``now - tau``, where they are ``atoms`` at ``now``.

        Between two steps the moving coordinates are interpolated, and constants are the earlier's.
        """
        lag = float(tau.detach() if isinstance(tau, Tensor) else tau)
        if self.delay is None:
            raise ValueError(f"mu.past({lag:g}) needs a history. Pass delay={lag:g} to solve.")
        if not 0 <= lag <= self.delay * (1 + _ROUNDING):
            raise ValueError(
                f"mu.past({lag:g}) is outside the history, which goes from 0 to delay="
                f"{self.delay:g}. Pass the longest delay of the model as delay."
            )
        if not self.states or (lag == 0 and not isinstance(tau, Tensor)):
            return atoms
        if atoms.shape != self.states[0].shape:
            raise ValueError("mu.past needs the measure of all particles of the run.")
        times, states = self.times, self.states
        if now - lag > times[-1]:
            times, states = [times[-1], now], [states[-1], atoms]
        later = bisect.bisect_left(times, now - lag)
        if later == 0:
            # At the oldest stored time, the state after it gives the slope in tau.
            has_slope = isinstance(tau, Tensor) and len(times) > 1
            if not has_slope or times[0] - (now - lag) > _ROUNDING * (times[1] - times[0]):
                return states[0]
            later = 1
        share = (now - times[later - 1] - tau) / (times[later] - times[later - 1])
        if not isinstance(share, Tensor) and not _ROUNDING < share < 1 - _ROUNDING:
            return states[later - 1 + round(share)]
        moving = atoms.shape[-1] - constant
        before, after = (z.narrow(-1, 0, moving) for z in states[later - 1 : later + 1])
        constants = states[later - 1].narrow(-1, moving, constant)
        return torch.cat([before + share * self.difference(after, before), constants], -1)

    def remember(self, time: float, x: Tensor) -> None:
        """Move on to the particles ``x`` at ``time``, and forget what no delay reaches any more."""
        self.time = time
        if self.delay is not None:
            self.times.append(time)
            self.states.append(x.clone())  # Its owner may write to it later.
            needless = max(0, bisect.bisect_right(self.times, time - self.delay) - 1)
            del self.times[:needless], self.states[:needless]


current: ContextVar[Surroundings | None] = ContextVar("surroundings", default=None)


@contextlib.contextmanager
def within(surroundings: Surroundings | None) -> Iterator[None]:
    """Give these surroundings to the measures that the block makes."""
    token = current.set(surroundings)
    try:
        yield
    finally:
        current.reset(token)
