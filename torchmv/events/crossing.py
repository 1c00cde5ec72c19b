"""An event that fires where a level goes to zero."""

import contextlib

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.checks.probe import Probe
from torchmv.coefficients.values import Evaluation
from torchmv.errors import warn_caller
from torchmv.events.bridge import crossed_within, level_and_noise
from torchmv.events.event import Effect, Firing, Moment, function, set_rows
from torchmv.measure import guard, surroundings
from torchmv.measure.empirical import EmpiricalMeasure

_LEVEL = "The level of Crossing"
# A cascade in which one particle fires more often than this does not end.
_MOST_FIRINGS = 100


class Crossing(Firing):
    """Fires where ``level(t, x, mu)``, ``(..., N, 1)``, goes from positive to zero or below.

    ``effect(t, x, mu, fired, u)`` returns all particles after the event. If it pushes others
    across, they fire in the same step, until none is left.

    Args:
        marks: how many uniforms ``u`` has for each particle.
        bridge: whether a particle also fires if its path crossed and came back within the step, by
            the probability of a Brownian bridge. That gives weak order 1 in place of 1/2.

    Example:
        >>> import torch, torchmv as mv
        >>> def default(t, x, mu, fired, u):
        ...     return x - 0.5 * mu.where(fired).mass
        >>> class Falling(mv.McKeanVlasovSDE):
        ...     drift, diffusion = (lambda *_: -1.0), (lambda *_: 0.0)
        >>> stepper = mv.WithEvents(mv.Euler(Falling()), mv.Crossing(lambda t, x, mu: x, default))
        >>> x0 = torch.tensor([[0.05], [0.15], [0.25], [0.9]])
        >>> mv.solve(stepper, x0, t1=0.1, steps=1).final.flatten()
        tensor([-0.4250, -0.3250, -0.2250,  0.4250])
    """

    def __init__(
        self, level: Evaluation, effect: Effect, marks: int = 0, bridge: bool = True
    ) -> None:
        super().__init__(effect, marks)
        self.level = function("level", level, "level(t, x, mu)")
        self.bridge = arguments.flag("bridge", bridge)

    def check(self, probe: Probe) -> None:
        def level(t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> list[Tensor | None]:
            mu.prepare(t, probe.model.constant_coordinates)
            return [self.level(t, x, mu)]

        super().check(probe)
        self.require_separate_replicas("level", level, probe)
        mixes = False
        with contextlib.suppress(Exception):  # It may have values for each particle.
            mixes = self.bridge and probe.mixes_rows(level)
        if mixes:
            raise ValueError(
                f"{_LEVEL} mixes particles through x, which would corrupt the bridge. Reach other "
                "particles only through mu: mu.mean() rather than x.mean(-2)."
            )

    def functions(self) -> dict[str, Evaluation]:
        return {**super().functions(), "level": self.level}

    @property
    def is_random(self) -> bool:
        return self.marks > 0

    def extra_repr(self) -> str:
        return f"marks={self.marks}, bridge={self.bridge}"


class Watch:
    """One `Crossing` during one step, from the particles at its ``start`` to those at its ``end``.

    Attributes:
        due: the particles ``(..., N, 1)`` that have crossed and not yet fired.
    """

    _sunk: Tensor  # These were at or below zero when the first effect came.

    def __init__(self, event: Crossing, number: int, start: Moment, end: Moment) -> None:
        self.event, self.number, self._turns = event, number, 0
        self._firings: Tensor | int = 0
        bridged = event.bridge and _torch.has_values(start.x)
        with torch.no_grad():
            if bridged:
                before, slopes = level_and_noise(_LEVEL, event.level, start)
            else:
                before = start.number(_LEVEL, event.level)
            after = self._level(end)
            self._above = after > 0
            was_above = before > 0
            self.due = was_above & ~self._above
            # A callback may have changed the level since the last step.
            if (around := surroundings.current.get()) and str(number) in around.above:
                self.due = self.due | (around.above[str(number)] & ~was_above)
            if bridged:
                returned = crossed_within(
                    before, after, slopes, end, lambda: event.draws(number, end.increment)
                )
                if returned is not None:
                    self.due = self.due.flatten().index_fill(0, returned, True).view_as(self.due)

    def fire(self, now: Moment) -> Tensor:
        """The particles after the effect of those that are due."""
        fired, self._turns = self.due, self._turns + 1
        if self._turns == 1:
            self._sunk = fired & ~self._above
        # One that has crossed and come back is below its level as far as this effect goes.
        self.due, self._above = torch.zeros_like(fired), self._above & ~fired
        if self._turns > 2:
            self._firings = self._firings + fired
            if self._turns > _MOST_FIRINGS and now.anywhere(self._firings > _MOST_FIRINGS):
                raise ValueError(
                    f"A cascade of Crossing does not end: at t = {float(now.t):.6g} a particle has "
                    f"fired over {_MOST_FIRINGS} times in one step. Weaken the effect on others, "
                    "or keep those that have fired from crossing again for a while."
                )
        return self.event.applied(now, fired, self._marks(now, fired) if self.event.marks else None)

    def see(self, now: Moment, moved: bool = True) -> None:
        """Take in the particles ``now``. If an effect has ``moved`` them, some may have crossed."""
        with torch.no_grad():
            above = self._level(now) > 0
        if moved:
            self.due = self.due | (self._above & ~above)
        self._above = above

    def end(self) -> None:
        """Leave a record for the next step, and warn of particles that a reset has missed."""
        missed = self._turns and guard.can_raise(self.due) and not self._above.all()
        if missed and (self._sunk & self._above).any():
            warn_caller(
                "The effect of a Crossing resets particles to a positive level, but others are "
                "left at or below zero, and will not fire until they come back. Start all "
                "particles at a positive level, and reset them to one however far they overshoot. "
                "Give those that are meant not to fire a positive level."
            )
        if (around := surroundings.current.get()) is not None and around.counts is not None:
            around.above[str(self.number)] = self._above

    def _level(self, now: Moment) -> Tensor:
        level = now.number(_LEVEL, self.event.level)
        now.require_defined(_LEVEL, level)
        return level

    def _marks(self, now: Moment, fired: Tensor) -> Tensor:
        """A particle's k-th firing has the same marks whenever it comes, at any step size."""
        draws, chosen = self.event.draws(self.number, now.increment), set_rows(fired)
        around, name = surroundings.current.get(), str(self.number)
        if around is None or around.counts is None:  # A step by hand has no counts.
            own = fired.new_empty(0, self.event.marks, dtype=torch.float64)
            return draws.marks(self._turns, self.event.marks, chosen[:0], own)
        counts = around.counts.get(name, torch.zeros_like(fired, dtype=torch.float64))
        around.counts[name] = counts + fired
        lanes, counter = draws.driver.lanes[0][chosen], counts.flatten()[chosen].long()
        own = draws.uniforms(lanes, counter, torch.zeros_like(counter), self.event.marks)
        return draws.marks(self._turns, self.event.marks, chosen, own)
