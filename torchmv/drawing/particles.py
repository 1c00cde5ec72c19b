"""Particles on one Axes: their paths over time, and their law at one time."""

import numpy as np
from matplotlib.axes import Axes

from torchmv.drawing.bins import density
from torchmv.drawing.figures import show_note

PATHS = 5
BLOW_UP = 1e12  # growth beyond this factor would hide all earlier times on a linear axis
BANDS = ((0.05, 0.95, 0.18), (0.25, 0.75, 0.32))  # lower and upper quantile, opacity


def bounded(values: np.ndarray) -> np.ndarray:
    """Clip `values`, since Matplotlib's ticks overflow on the last states before a divergence."""
    return np.clip(values, -1e100, 1e100)


def moderate_times(xs: np.ndarray) -> np.ndarray:
    """For values (T, n), whether each time comes before a blow-up."""
    sizes = np.maximum.accumulate(np.abs(np.nan_to_num(xs)).max(axis=1))
    first = sizes[np.argmax(sizes > 0)]  # A start at zero says nothing about the unit.
    return sizes <= BLOW_UP * max(first, 1.0)


def draw_paths(axes: Axes, ts: np.ndarray, xs: np.ndarray, mean: np.ndarray) -> None:
    """Draw the quantile bands of `xs` (T, n), its first few paths, and the `mean` (T,)."""
    # At a single time, lines have no length and bands have no width.
    marker, edge = ("o", 8) if ts[0] == ts[-1] else ("", 0)
    if xs.shape[1] == 1 and np.array_equal(xs[:, 0], mean):
        axes.plot(ts, mean, color="C0", marker=marker, label="particle")
    else:
        for lower, upper, opacity in BANDS:
            low, high = np.quantile(xs, [lower, upper], axis=1)
            label = f"{lower:.0%} to {upper:.0%}"
            axes.fill_between(ts, low, high, color="C0", alpha=opacity, linewidth=edge, label=label)
        paths = axes.plot(ts, xs[:, :PATHS], color="0.35", linewidth=0.6, marker=marker, ms=2)
        paths[0].set_label("particles")
        axes.plot(ts, mean, color="C3", linewidth=2, marker=marker, label="mean")
    axes.margins(x=0)
    if not moderate_times(xs).all():
        axes.set_yscale("symlog", linscale=np.log10(np.nanmax(np.abs(xs))) / 16)


def draw_histogram(axes: Axes, values: np.ndarray) -> None:
    """Draw the density of the finite `values` (n,), or a stem if they are all equal."""
    values = values[np.isfinite(values)]
    if not values.size:
        show_note(axes, "no particle is finite")
    elif np.ptp(values) == 0:
        axes.plot([values[0]] * 2, [0.0, 1.0], marker="o", markevery=[1])
        axes.set(ylabel="mass", ylim=(0, 1.08))
        axes.locator_params(axis="x", nbins=4)
    else:
        axes.stairs(*density(values), fill=True, alpha=0.6)
        axes.set_ylabel("density")


def draw_cloud(axes: Axes, points: np.ndarray) -> None:
    """Draw `points` (n, 2), smaller and fainter the more there are."""
    count = len(np.unique(points, axis=0))
    area, opacity = np.clip(8000 / count, 4, 30), np.clip(20 / np.sqrt(count), 0.3, 0.9)
    axes.scatter(points[:, 0], points[:, 1], s=area, alpha=opacity, linewidths=0)
