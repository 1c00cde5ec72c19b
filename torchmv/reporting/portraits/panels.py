"""The layout that the models' figures share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.drawing.bins import density
from torchmv.drawing.figures import new_figure, plain
from torchmv.reporting.history import History

#: The line style of whatever comes from theory and not from the simulation.
THEORY = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def panels(history: History, count: int) -> tuple[Figure, np.ndarray]:
    """A titled figure with `count` axes in a row."""
    figure, axes = new_figure(1, count, panel=(5.2 if count < 3 else 4.3, 4.0))
    figure.suptitle(plain(history.title))
    return figure, axes[0]


def panels_over_time(history: History) -> tuple[Figure, np.ndarray]:
    """A titled figure with two axes, one above the other, that share the time axis."""
    figure, axes = new_figure(2, 1, panel=(8.6, 2.9), sharex=True, height_ratios=(3, 2))
    figure.suptitle(plain(history.title))
    axes[0, 0].set_xmargin(0)
    axes[1, 0].set_xmargin(0)
    axes[1, 0].update_datalim([(t, 0) for t in history.ts[[0, -1]]], updatey=False)
    return figure, axes[:, 0]


def labelled(figure: Figure, *labels: Sequence[str]) -> Figure:
    """Give each panel its x and y label, and a legend if anything in it has a name."""
    for axes, (xlabel, ylabel) in zip(figure.axes, labels, strict=False):
        axes.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    return figure


def time_label(history: History, index: int) -> str:
    return f"t = {history.ts[index]:.3g}"


def draw_density(axes: Axes, values: np.ndarray, label: str) -> None:
    """A filled histogram of unit mass."""
    axes.stairs(*density(values, max_bins=40), fill=True, alpha=0.5, label=label)


def draw_band(axes: Axes, history: History) -> None:
    """The mean of the first coordinate over time, within a band of one standard deviation."""
    mean, std = history.mean[:, 0], history.std[:, 0]
    axes.plot(history.ts, mean, color="C0", linewidth=1.8, label="mean ± standard deviation")
    axes.fill_between(history.ts, mean - std, mean + std, color="C0", alpha=0.2, linewidth=0)
