"""The times that a user gives: those of the steps, and those at which a run keeps something."""

import math
from collections.abc import Callable, Iterable

from torch import Tensor

from torchmv import conversion
from torchmv.noise.grid import Grid, UnevenGrid
from torchmv.stamps import were_float32

Times = Tensor | Iterable[float] | float


def grid_through(times: Times) -> Grid:
    """The grid with these times. If they are even up to rounding, it is that of equal steps."""
    values = _sequence("times", conversion.times("times", times))
    if values.requires_grad:
        raise ValueError("No gradient flows to times: pass them as plain numbers.")
    if values.numel() < 2 or not values.isfinite().all():
        raise ValueError("times must hold at least two finite times, from the start to the end.")
    if not (increasing := values.diff() > 0).all():
        step = int(increasing.logical_not().nonzero()[0])
        raise ValueError(
            f"times must increase, but {values[step + 1].item()} follows {values[step].item()}."
        )
    knots = tuple(values.tolist())
    even = Grid(knots[0], knots[-1], len(knots) - 1)
    scale = max(abs(even.t0), abs(even.t1))
    slack = min(2.0**-36 * scale, 1e-6 * even.dt) + 2.0**-50 * scale
    if were_float32(values):
        slack = _rounding(values, _is_single(times))(scale, values.diff().min().item())
    grid = UnevenGrid(even.t0, even.t1, even.steps, knots, slack)
    return grid if grid.places_on(even) is None else even


def positions(name: str, times: Times, fine: Grid) -> list[tuple[float, float]]:
    """Each time's position on the path's grid, and the time itself.

    A time that misses the grid by rounding is moved onto it, and its position is an integer.
    """
    values = _sequence(name, conversion.constant_times(name, times))
    rounding = _rounding(values, _is_single(times))
    found: list[tuple[float, float]] = []
    for t in values.tolist():
        index = fine.nearest(t) if math.isfinite(t) else 0
        step = min(fine.length(k) for k in (max(index - 1, 0), min(index, fine.steps - 1)))
        slack = rounding(max(abs(fine.t0), abs(fine.time(index)), step), step)
        if not fine.t0 - slack <= t <= fine.t1 + slack:
            raise ValueError(
                f"{name} holds {t}, which is outside [t0, t1] = [{fine.t0}, {fine.t1}]."
            )
        on_grid = abs(fine.time(index) - t) <= slack
        position = index if on_grid else fine.position(t)
        if found and position < found[-1][0]:
            raise ValueError(f"{name} must be in increasing order, but {t} follows a later time.")
        found.append((position, fine.time(index) if on_grid else t))
    return found


def _sequence(name: str, values: Tensor) -> Tensor:
    if values.ndim > 1:
        raise ValueError(f"{name} must be a sequence of times, got shape {tuple(values.shape)}.")
    return values.reshape(-1)


def _is_single(times: Times) -> bool:
    return str(getattr(times, "dtype", "")).lower().endswith("float32")


def _rounding(times: Tensor, float32: bool) -> Callable[[float, float], float]:
    """How far rounding can have moved one of ``times``, from its size and the step there.

    Any of them, or an end of the grid, may have passed through float32. If all are float32 numbers,
    each may also be a sum of those before it. Both allowances stay well below one step.
    """
    share, of_step = 2.0**-20, 0.01
    if were_float32(times):
        share, of_step = 2.0**-24 * max(16, times.numel()), 0.1
    least = 2.0**-22 if float32 else 2.0**-50
    return lambda size, step: max(min(share * size, of_step * step), least * size, 1e-9 * step)
