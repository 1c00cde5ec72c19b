"""The times at which a run keeps something, as indices on the path's grid."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv.noise.grid import Grid

Times = Tensor | Iterable[float] | float


def fine_steps(name: str, times: Times, fine: Grid) -> list[int]:
    """The indices of ``times`` on the path's grid, which they may miss by rounding."""
    given: Any = times
    if isinstance(times, np.ndarray):
        given = times.tolist()  # PyTorch refuses a reversed or a read-only array.
    elif isinstance(times, Iterable) and not isinstance(times, Tensor):
        given = list(times)
    values = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    if values.ndim > 1:
        raise ValueError(f"{name} must be a sequence of times, got shape {tuple(values.shape)}.")
    slack = _rounding(values, fine, str(getattr(times, "dtype", "")).endswith("float32"))
    indices: list[int] = []
    for t in values.reshape(-1).tolist():
        if not fine.t0 - slack <= t <= fine.t1 + slack:
            raise ValueError(
                f"{name} holds {t}, which is outside [t0, t1] = [{fine.t0}, {fine.t1}]."
            )
        index = min(max(round((t - fine.t0) / fine.dt), 0), fine.steps)
        if abs(fine.time(index) - t) > slack:
            raise ValueError(
                f"{name} holds {t}, which is not on the path's grid of {fine.steps} steps of "
                f"{fine.dt:.6g}; the nearest grid time is {fine.time(index):.12g}. Choose grid "
                "times, or pass noise=BrownianPath(seed, resolution) with a finer grid that has it."
            )
        if indices and index < indices[-1]:
            raise ValueError(f"{name} must be in increasing order, but {t} follows a later time.")
        indices.append(index)
    return indices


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
