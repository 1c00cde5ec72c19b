"""The times that a user gives: those of the steps, and those at which a run keeps something."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv.noise.grid import Grid, UnevenGrid

Times = Tensor | Iterable[float] | float


def grid_through(times: Times) -> Grid:
    """The grid with these times. If they are even up to rounding, it is that of equal steps."""
    values = _values("times", times)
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
    grid = UnevenGrid(
        even.t0, even.t1, even.steps, knots, _rounding(values, even, _is_single(times))
    )
    return grid if grid.places_on(even) is None else even


def positions(name: str, times: Times, fine: Grid) -> list[tuple[float, float]]:
    """Each time's position on the path's grid, and the time itself.

    A time that misses the grid by rounding is moved onto it, and its position is an integer.
    """
    values = _values(name, times)
    slack = _rounding(values, fine, _is_single(times))
    found: list[tuple[float, float]] = []
    for t in values.tolist():
        if not fine.t0 - slack <= t <= fine.t1 + slack:
            raise ValueError(
                f"{name} holds {t}, which is outside [t0, t1] = [{fine.t0}, {fine.t1}]."
            )
        index = fine.nearest(t)
        on_grid = abs(fine.time(index) - t) <= slack
        position = index if on_grid else fine.position(t)
        if found and position < found[-1][0]:
            raise ValueError(f"{name} must be in increasing order, but {t} follows a later time.")
        found.append((position, fine.time(index) if on_grid else t))
    return found


def _values(name: str, times: Times) -> Tensor:
    given: Any = times
    if isinstance(times, np.ndarray):
        given = times.tolist()  # PyTorch refuses a reversed or a read-only array.
    elif isinstance(times, Iterable) and not isinstance(times, Tensor):
        given = list(times)
    values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if values.ndim > 1:
        raise ValueError(f"{name} must be a sequence of times, got shape {tuple(values.shape)}.")
    return values.reshape(-1)


def _is_single(times: Times) -> bool:
    return str(getattr(times, "dtype", "")).endswith("float32")


def _rounding(times: Tensor, fine: Grid, float32: bool) -> float:
    """How far rounding can have moved ``times`` from the grid.

    Any of them, or an end of the grid, may have passed through float32. If all are float32 numbers,
    each may also be a sum of those before it. Both allowances stay well below one step.
    """
    scale = max(abs(fine.t0), abs(fine.t1))
    computed = min(2.0**-20 * scale, 0.01 * fine.dt)
    if torch.equal(times.float().double(), times):
        computed = min(2.0**-24 * max(16, times.numel()) * scale, 0.1 * fine.dt)
    return max(computed, (2.0**-22 if float32 else 2.0**-50) * scale, 1e-9 * fine.dt)
