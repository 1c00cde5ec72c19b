"""What the figures of the optimiser and the sampler share: a function, and the clouds on it."""

from collections.abc import Callable

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import time_label


def evaluate(history: History, f: Callable[[Tensor], Tensor], points: np.ndarray) -> np.ndarray:
    """The model's function `f` at `points` (..., d), with the dtype and device that it expects."""
    like = next(iter([*history.model.parameters(), *history.model.buffers()]), torch.empty(0))
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    x = torch.as_tensor(points.reshape(-1, points.shape[-1]), dtype=dtype, device=like.device)
    with torch.no_grad():
        return f(x).double().numpy(force=True).reshape(points.shape[:-1])


def grid_around(points: np.ndarray, margin: float, nodes: int = 200) -> np.ndarray:
    """A grid (nodes, …, nodes, d) over `points` (..., d), widened by the share `margin`."""
    rows = points.reshape(-1, points.shape[-1])
    low, high = rows.min(0), rows.max(0)
    extra = np.where(high > low, margin * (high - low), 1.0)
    sides = np.linspace(low - extra, high + extra, nodes).T
    return np.stack(np.meshgrid(*sides, indexing="ij"), -1)


def draw_clouds(
    axes: Axes, history: History, colours: dict[int, str], dots: int
) -> tuple[str, str]:
    """Draw the first two coordinates at these logged times, and return the labels of the axes.

    A single coordinate is drawn against time.
    """
    if history.xs.shape[-1] == 1:
        axes.plot(history.ts, history.xs[:, :50, 0], color="C0", linewidth=0.4)
        return "t", history.coordinates[0]
    for index, colour in colours.items():
        x, y = history.xs[index, :dots, :2].T
        # A cloud that has collapsed needs larger dots to be seen.
        size = 30 if np.ptp(x) <= 0.1 * np.ptp(history.xs[0, :, 0]) else 4
        axes.scatter(x, y, s=size, color=colour, linewidths=0, label=time_label(history, index))
    return history.coordinates[0], history.coordinates[1]
