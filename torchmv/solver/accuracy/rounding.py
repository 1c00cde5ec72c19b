"""The warning that a step's move is lost when it is added to a much larger state."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.coefficients.constants import moving, with_constants
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import as_time, diffusion_at, drift_at
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.solver.accuracy.sample import measure
from torchmv.solver.accuracy.taming import noise_amplitude
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem

# Lost motion matters from this share of a coordinate's range in the run, and so many spacings.
_MATERIAL, _MIN_SPACINGS = 0.05, 4
# This share of the particles may lose their moves.
_ALLOWED = 0.25


def warn_of_lost_moves(problem: Problem, last: State) -> None:
    """Warn if the dtype is too coarse for the steps of the particles, or of the shared state."""
    model, carried, x = problem.stepper.model, problem.carried, last.x.detach()
    if not _torch.has_values(x) or _torch.is_transformed(x) or not last.step:
        return
    t, horizon = as_time(last.t, x), last.t - last.grid.t0

    def drift(values: Tensor) -> Tensor:
        moved = with_constants(values, x)
        with carried.around(last):
            return moving(model, drift_at(model, t, moved, measure(moved)))

    def noise() -> Tensor:
        with carried.around(last):
            return moving(model, noise_amplitude(diffusion_at(model, t, x, measure(x)), x))

    def shared_rate(values: Tensor) -> Tensor:
        with carried.around(last.at(last.step, x, shared=values)):
            after = carried.shared_after(measure(x), t, horizon)
        assert after is not None
        return (after - values) / horizon

    checked = [("the particles", moving(model, problem.x0), moving(model, x), drift, noise)]
    if last.shared is not None:
        start = carried.start["shared"]
        checked.append(("the shared state", start, last.shared, shared_rate, lambda: t * 0))
    for name, start, end, rate, amplitude in checked:
        if (k := _losing_coordinate(problem, last, start, end, rate, amplitude)) is not None:
            dtype = str(x.dtype).removeprefix("torch.")
            warn_caller(
                f"A step moves coordinate {k} of {name} by no more than {dtype} resolves at "
                f"{float(end.detach()[..., k].abs().max()):.3g}, so rounding loses much of its "
                "motion, and more steps lose more. Subtract the offset from that coordinate"
                + (", or use float64." if x.dtype != torch.float64 else "."),
                AccuracyWarning,
            )


def _losing_coordinate(
    problem: Problem,
    last: State,
    start: Tensor,
    end: Tensor,
    rate: Callable[[Tensor], Tensor],
    amplitude: Callable[[], Tensor],
) -> int | None:
    """A coordinate whose drift ``rate`` or noise ``amplitude`` is lost at the ``end``, if any."""
    start, end = start.detach(), end.detach()
    eps, steps = torch.finfo(end.dtype).eps, last.step
    lows, highs = zip(*(z.flatten(0, -2).aminmax(dim=0) for z in (start, end)), strict=True)
    low, high = torch.minimum(*lows), torch.maximum(*highs)
    material = _MATERIAL * (high - low)
    if not (steps * eps * high.maximum(-low) > material).any():  # Not even all roundings matter.
        return None
    dt = (last.t - last.grid.t0) / steps
    spacing = end.abs().nextafter(end.new_tensor(torch.inf)) - end.abs()
    material = material.maximum(_MIN_SPACINGS * spacing)
    with contextlib.suppress(Exception), torch.no_grad(), trial(problem.stepper):
        move, kick = rate(end) * dt, amplitude() * dt**0.5
        # At an equilibrium the drift turns round within a short way, and nothing is lost.
        persists = rate(end + material * move.sign()).sign() == move.sign()
        # Larger noise dithers the rounding, which then has no bias.
        stalls = persists & (kick < spacing / 2) & (move.abs() < 4 * spacing)
        stalls &= steps * move.abs().minimum(spacing / 2) > material
        fades = (kick < spacing) & (kick * steps**0.5 > material)
        shares = (stalls | fades).flatten(0, -2).double().mean(0)
        return int(shares.argmax()) if shares.max() > _ALLOWED else None
    return None
