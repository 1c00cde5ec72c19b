"""The layout that the models' figures share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.reporting.distribution import density
from torchmv.reporting.figures import new_figure, plain
from torchmv.reporting.history import History

#: The line style of whatever comes from theory and not from the simulation.
THEORY = {"color": "black", "linestyle": "--", "linewidth": 1.2}


def panels(history: History, count: int) -> tuple[Figure, np.ndarray]:
    """A titled figure with `count` axes in a row."""
    figure, axes = new_figure(1, count, panel=(5.2 if count < 3 else 4.3, 4.0))
    figure.suptitle(plain(history.title))
    return figure, axes[0]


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
