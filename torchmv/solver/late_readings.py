"""Warning of a `Series` whose held values a run reaches one step late because of rounding.

A series recognises most rounding of its own stamps. It cannot see that of a run's times, and a few
coarse stamps show no pattern. Both become evident when the two sets of times are compared.
"""

import torch
from torch import Tensor

from torchmv import _torch, stamps
from torchmv.errors import warn_caller
from torchmv.noise.grid import Grid, UnevenGrid
from torchmv.series import Series, knots_of

# Beyond so many steps, the times take much memory, and one step matters little.
_MAX_STEPS = 2**22


def warn_of_late_readings(series: Series, grid: Grid) -> None:
    """Warn if steps and stamps agree up to their last digits, but a step starts too early."""
    if series.kind != "previous" or grid.steps > _MAX_STEPS:
        return
    if not _torch.has_values(series.time_bits):
        return
    recorded, slacks, _ = (row.cpu() for row in knots_of(series))
    starts = grid.times(0, grid.steps, torch.device("cpu"))
    nearest_step = _nearest(starts, recorded)
    # Each pair is a step and a stamp that are nearest to each other.
    rows = (_nearest(recorded, starts[nearest_step]) == _indices(recorded)).nonzero()[:, 0]
    rows = rows[recorded[rows] < grid.t1 - grid.length(grid.steps - 1) / 2]
    steps = nearest_step[rows]
    misses = recorded[rows] - starts[steps]
    is_late = misses > slacks[rows]
    if len(rows) < 3 or not is_late.any():
        return
    excess = misses.abs() - slacks[rows]
    spacing = torch.minimum(starts.diff().median(), recorded.diff().median())
    is_one_to_one = bool((steps.diff() == 1).all() and (rows.diff() == 1).all())
    written = stamps.written_resolutions(recorded) + stamps.written_resolutions(_given_times(grid))
    for resolution in (float(each.max()) for each in written):
        share = resolution / float(spacing)
        is_credible = is_one_to_one or min(2 * share, 1) ** (len(rows) - 1) <= stamps.MAX_CHANCE
        # A clock that cuts digits off is early by almost its whole resolution.
        if share < 0.9 and is_credible and (excess <= 0.9 * resolution).all():
            first = int(is_late.nonzero()[0])
            warn_caller(
                f'A Series of kind "previous" is read one step late at {int(is_late.sum())} of its '
                f"times: a step starts at t = {starts[steps[first]]:.12g}, just before the time "
                f"{recorded[rows[first]]:.12g}. One of the two seems to be rounded. Give the run "
                "and the Series the same times, as in solve(..., times=series.times)."
            )
            return


def _indices(values: Tensor) -> Tensor:
    return torch.arange(len(values), device=values.device)


def _nearest(increasing: Tensor, values: Tensor) -> Tensor:
    """For each of the ``values``, the index of the nearest entry of ``increasing``."""
    return torch.searchsorted((increasing[:-1] + increasing[1:]) / 2, values.contiguous())


def _given_times(grid: Grid) -> Tensor:
    times = grid.knots if isinstance(grid, UnevenGrid) else (grid.t0, grid.t1)
    return torch.tensor(times, dtype=torch.float64, device="cpu")
