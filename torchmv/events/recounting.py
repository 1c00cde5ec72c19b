"""The warning about an effect that leaves particles where their noise makes them cross again.

A Brownian path that touches a level crosses it infinitely often. So whatever such an effect counts
grows without bound as the steps get shorter.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import diffusion_at, drift_at
from torchmv.errors import warn_caller
from torchmv.events.crossing import Crossing
from torchmv.events.event import Moment
from torchmv.events.level_noise import LEVEL
from torchmv.measure import guard


class Seams(NamedTuple):
    """A map that may ``wrap`` particles round, and whether it acts ``first``, before events."""

    wrap: Callable[[Tensor], Tensor] | None
    first: bool


class Recounting:
    """Tries the particles of an ``event`` in the step from ``start``, whose walls ``confine``."""

    def __init__(
        self,
        event: Crossing,
        start: Moment,
        confine: Callable[[Tensor], Tensor] | None,
        seams: Seams,
    ) -> None:
        self.event, self.start, self.confine = event, start, confine
        self.seams = seams

    @torch.no_grad()
    def warn(
        self, left: Tensor, before: Moment, after: Moment, effect: Callable[[Moment], Tensor]
    ) -> None:
        """Warn if the particles that the ``effect`` has ``left`` without a reset can fire again.

        That is harmless if the effect, like a flag, changes nothing the second time.
        """
        if not after.anywhere(left) or not after.anywhere(after.x != before.x):
            return
        # These are the particles where the step began, with all that the effect did to them.
        back = after.at(torch.where(left, self.start.x + (after.x - before.x), after.x))
        first_noise = self._noise_of_level(self.start)
        noisy = left & (first_noise > 0) & (self._noise_of_level(back) > first_noise / 2)
        if not after.anywhere(noisy):
            return
        # One that a circle has carried far from the level is as good as reset.
        returning = noisy & self._may_return(after) & (self._level(after, after.x) < first_noise)
        if self._acts_again(returning, after, effect):
            warn_caller(
                "A Crossing leaves particles at its level, and their noise, their drift or a "
                "moving boundary brings them back. So they cross again and again, its effect acts "
                "each time, and the result depends on the step. Reset them, end both drift and "
                "diffusion below the level, or let the effect set and heed a flag."
            )

    def warn_of_seam(
        self, fired: Tensor, after: Moment, effect: Callable[[Moment], Tensor]
    ) -> None:
        """Warn if a step like this one can wrap the ``fired`` particles back to their level."""
        if self.seams.wrap is None or not guard.can_raise(fired):
            return
        with torch.no_grad():
            returning = fired & self._may_wrap_back(after.at(self.seams.wrap(after.x)))
            if self._acts_again(returning, after, effect):
                warn_caller(
                    "A Crossing leaves particles on the seam of a circle, and their noise wraps "
                    "them back to its level. So they cross again without a turn, its effect acts "
                    "each time, and the result depends on the step. To count turns, drop the "
                    "Circle and let the effect subtract the period."
                )

    def _may_wrap_back(self, now: Moment) -> Tensor:
        """Whether noise can take the particles ``now`` over a seam, from afar to their level."""
        wrap = self.seams.wrap
        assert wrap is not None
        level, reach = self._level(now, now.x), self._noise_of_level(now)
        found = torch.zeros_like(level, dtype=torch.bool)
        for x in self._next_ends(now):
            wrapped = self._level(now, wrap(x))
            jumps = self._level(now, x) - wrapped > level / 2
            # A wrap that comes after the events fires none that it takes far past the level.
            found = found | (jumps & ((wrapped if self.seams.first else wrapped.abs()) < reach))
        return found & (level > 2 * reach) & (reach > 0)

    def _acts_again(
        self, chosen: Tensor, after: Moment, effect: Callable[[Moment], Tensor]
    ) -> bool:
        """Whether the ``effect`` would change the ``chosen`` particles a second time."""
        if not after.anywhere(chosen):
            return False
        with trial(self.event) as state:  # What leaves lasting traces must not run again.
            leaves_traces = state.incomplete or state.effects.may_communicate()
        if after.on_any_process(leaves_traces):
            return False
        return after.anywhere(chosen & (effect(after) != after.x))

    def _noise_of_level(self, now: Moment) -> Tensor:
        """How far the step's noise moves the levels of the particles ``now``."""
        shift = self._noise(now)
        return (self._level(now, now.x + shift) - self._level(now, now.x - shift)).abs()

    def _may_return(self, now: Moment) -> Tensor:
        """Whether another step like this one can make the level positive."""
        ends = self._next_ends(now)
        if self.confine is not None:
            ends = list(map(self.confine, ends))
        rise_in_time = self._level(now, now.x) - self._level(self.start, now.x)
        return torch.fmax(*(self._level(now, x) for x in ends)) + rise_in_time > 0

    def _next_ends(self, now: Moment) -> list[Tensor]:
        """Where a free step from ``now`` ends, with this step's noise and with its opposite."""
        with trial(now.model):
            drifted = now.x + drift_at(now.model, now.t, now.x, now.mu) * now.increment.dt
        shift = self._noise(now)
        return [drifted + shift, drifted - shift]

    def _noise(self, now: Moment) -> Tensor:
        with trial(now.model):
            diffusion = diffusion_at(now.model, now.t, now.x, now.mu.moved())
        return diffusion.times(*now.increment.motions)

    def _level(self, now: Moment, x: Tensor) -> Tensor:
        return now.at(x).number(LEVEL, self.event.level)
