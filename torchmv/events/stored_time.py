"""The warning about an effect that stores the time in particles whose dtype is too coarse."""

import contextlib

import torch
from torch import Tensor

from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Firing, Moment
from torchmv.measure import guard
from torchmv.noise.driver import DrawnIncrement


def warn_of_rounded_time(
    event: Firing, now: Moment, fired: Tensor, marks: Tensor | None, after: Tensor
) -> None:
    """Warn if the particles ``after`` the effect hold a time that is rounded by over a step."""
    eps = torch.finfo(after.dtype).eps
    grid = now.increment.driver.grid if isinstance(now.increment, DrawnIncrement) else None
    if grid is not None and eps * max(abs(grid.t0), abs(grid.t1)) <= grid.dt:
        return  # The grid rules out an ordinary run at no cost.
    if not guard.can_raise(after):
        return
    with torch.no_grad():
        gap = after.abs().nextafter(after.new_full((), torch.inf)) - after.abs()
        coarse = gap > (now.increment.dt if grid is None else grid.dt)
        if not now.anywhere(coarse):
            return
        stored = after == now.t.to(after.dtype)
        with trial(event) as state, contextlib.suppress(Exception):  # It may refuse a later time.
            # What leaves lasting traces must not run again.
            if not now.on_any_process(state.incomplete or state.effects.may_communicate()):
                delay = 16 * eps * now.t.abs()
                later = Moment(now.model, now.t + delay, now.x, now.increment)
                stored = (event.applied(later, fired, marks) - after - delay).abs() < delay / 2
    if now.anywhere(coarse & stored):
        warn_caller(
            f"The effect of {type(event).__name__} stores the time in particles of {after.dtype}, "
            "which rounds it by more than a step. Store the time since the start, t - t0, or use "
            "float64 particles.",
            AccuracyWarning,
        )
