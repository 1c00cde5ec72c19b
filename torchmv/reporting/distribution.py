"""The default figure of a simulation: how the law of each coordinate evolves."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.reporting.events import bin_edges
from torchmv.reporting.figures import new_figure, plain
from torchmv.reporting.history import History

MAX_COORDINATES = 4
PATHS = 5
BLOW_UP = 1e12  # growth beyond this factor would hide all earlier times on a linear axis
BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.32))  # lower and upper quantile, opacity


def draw_distribution(history: History) -> Figure:
    """A row for each of the first coordinates: quantiles over time, and histograms."""
    names = history.coordinates[:MAX_COORDINATES]
    height = 4.0 if len(names) == 1 else 2.6
    figure, axes = new_figure(len(names), 2, panel=(5.2, height))
    for k, (name, (left, right)) in enumerate(zip(names, axes, strict=False)):
        # Matplotlib's tick arithmetic overflows on the last states before a divergence.
        xs, mean = (np.clip(a[..., k], -1e100, 1e100) for a in (history.xs, history.mean))
        _draw_quantiles(left, history.ts, xs, mean)
        sizes = np.maximum.accumulate(np.abs(xs).max(axis=1))
        moderate = sizes <= BLOW_UP * max(sizes[0], 1.0)
        if not moderate.all():
            left.set_yscale("symlog", linscale=np.log10(sizes[-1]) / 16)
        _draw_histograms(right, history.ts[moderate], xs[moderate])
        left.set(xlabel="t", ylabel=plain(name))
        right.set(xlabel=plain(name), ylabel="density")
    for panel in axes[0]:
        panel.legend(fontsize="small", frameon=False)
    figure.suptitle(plain(history.title))
    return figure


def density(values: np.ndarray, max_bins: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and the edges of a histogram of unit mass, with about √n bins."""
    edges = bin_edges(values.min(), values.max(), int(np.clip(np.sqrt(len(values)), 5, max_bins)))
    return np.histogram(values, edges)[0] / (len(values) * np.diff(edges)), edges


def _draw_quantiles(axes: Axes, ts: np.ndarray, xs: np.ndarray, mean: np.ndarray) -> None:
    for lower, upper, opacity in BANDS:
        low, high = np.quantile(xs, [lower, upper], axis=1)
        label = f"{lower:.0%} to {upper:.0%}"
        axes.fill_between(ts, low, high, color="C0", alpha=opacity, linewidth=0, label=label)
    paths = axes.plot(ts, xs[:, :PATHS], color="0.35", linewidth=0.6)
    paths[0].set_label("particles")
    axes.plot(ts, mean, color="C3", linewidth=2, label="mean")
    axes.margins(x=0)


def _draw_histograms(axes: Axes, ts: np.ndarray, xs: np.ndarray) -> None:
    last = len(ts) - 1
    # A start at one point would be a spike that flattens the other histograms.
    first = 0 if np.ptp(xs[0]) > 0 else -(-last // 8)
    times = sorted({first, -(-last // 2), last}, reverse=True)
    for index, colour in zip(times, ("C0", "C1", "C2"), strict=False):
        label, final = f"t = {ts[index]:.4g}", index == last
        axes.stairs(*density(xs[index]), color=colour, label=label, fill=final, alpha=1 - final / 2)
