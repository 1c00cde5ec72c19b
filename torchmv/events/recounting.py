"""The warning about an effect that leaves particles where their noise makes them cross again.

A Brownian path that touches a level crosses it infinitely often. So whatever such an effect counts
grows without bound as the steps get shorter.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import diffusion_at, drift_at
from torchmv.errors import warn_caller
from torchmv.events.crossing import Crossing
from torchmv.events.event import Moment
from torchmv.events.level_noise import LEVEL


class Recounting:
    """Tries the particles of an ``event`` in the step from ``start``, whose walls ``confine``."""

    def __init__(
        self, event: Crossing, start: Moment, confine: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.event, self.start, self.confine = event, start, confine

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
        if not after.anywhere(returning):
            return
        with trial(self.event) as state:  # What leaves lasting traces must not run again.
            leaves_traces = state.incomplete or state.effects.may_communicate()
        if after.on_any_process(leaves_traces):
            return
        if after.anywhere(returning & (effect(after) != after.x)):
            warn_caller(
                "A Crossing leaves particles at its level, and their noise, their drift or a "
                "moving boundary brings them back. So they cross again and again, its effect acts "
                "each time, and the result depends on the step. Reset them, end both drift and "
                "diffusion below the level, or let the effect set and heed a flag."
            )

    def _noise_of_level(self, now: Moment) -> Tensor:
        """How far the step's noise moves the levels of the particles ``now``."""
        shift = self._noise(now)
        return (self._level(now, now.x + shift) - self._level(now, now.x - shift)).abs()

    def _may_return(self, now: Moment) -> Tensor:
        """Whether another step like this one can make the level positive."""
        with trial(now.model):
            drifted = now.x + drift_at(now.model, now.t, now.x, now.mu) * now.increment.dt
        shift = self._noise(now)
        ends = [drifted + shift, drifted - shift]
        if self.confine is not None:
            ends = list(map(self.confine, ends))
        rise_in_time = self._level(now, now.x) - self._level(self.start, now.x)
        return torch.fmax(*(self._level(now, x) for x in ends)) + rise_in_time > 0

    def _noise(self, now: Moment) -> Tensor:
        with trial(now.model):
            diffusion = diffusion_at(now.model, now.t, now.x, now.mu.moved())
        return diffusion.times(*now.increment.motions)

    def _level(self, now: Moment, x: Tensor) -> Tensor:
        return now.at(x).number(LEVEL, self.event.level)
