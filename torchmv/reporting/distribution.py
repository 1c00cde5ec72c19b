"""The default figure of a simulation: how the law of each coordinate evolves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.drawing.bins import density
from torchmv.drawing.figures import new_figure, plain
from torchmv.drawing.particles import bounded, draw_paths, moderate_times
from torchmv.reporting.history import History

MAX_COORDINATES = 4


def draw_distribution(history: History) -> Figure:
    """A row for each of the first coordinates: quantiles over time, and histograms."""
    names = history.coordinates[:MAX_COORDINATES]
    height = 4.0 if len(names) == 1 else 2.6
    figure, axes = new_figure(len(names), 2, panel=(5.2, height))
    for k, (name, (left, right)) in enumerate(zip(names, axes, strict=False)):
        xs, mean = bounded(history.xs[..., k]), bounded(history.mean[..., k])
        draw_paths(left, history.ts, xs, mean)
        moderate = moderate_times(xs)
        _draw_histograms(right, history.ts[moderate], xs[moderate])
        left.set(xlabel="t", ylabel=plain(name))
        right.set(xlabel=plain(name), ylabel="density")
    for panel in axes[0]:
        panel.legend(fontsize="small", frameon=False)
    figure.suptitle(plain(history.title))
    return figure


def _draw_histograms(axes: Axes, ts: np.ndarray, xs: np.ndarray) -> None:
    last = len(ts) - 1
    # A start at one point would be a spike that flattens the other histograms.
    first = 0 if np.ptp(xs[0]) > 0 else -(-last // 8)
    times = sorted({first, -(-last // 2), last}, reverse=True)
    for index, colour in zip(times, ("C0", "C1", "C2"), strict=False):
        label, final = f"t = {ts[index]:.4g}", index == last
        axes.stairs(*density(xs[index]), color=colour, label=label, fill=final, alpha=1 - final / 2)
