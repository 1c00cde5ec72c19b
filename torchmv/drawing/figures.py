"""Figures without pyplot, so that no window opens and no global state changes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.drawing.curve import Curve
from torchmv.tables import one_line


def plain(text: str) -> str:
    """Escape `text`, so that Matplotlib shows it as typed and not as mathtext."""
    return one_line(str(text)).replace("$", r"\$")


def label(text: str) -> str:
    """Escape `text` for a legend, which would leave out an entry that starts with an underscore."""
    return "\N{ZERO WIDTH SPACE}" * plain(text).startswith("_") + plain(text)


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (5.6, 4.0), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes, each `panel` inches wide and high."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def draw_curve(axes: Axes, curve: Curve, name: str, **style: Any) -> None:
    """Add `curve` and its band to `axes`. Points that the scale cannot show leave a gap."""

    def shown(values: Any) -> np.ndarray:
        array = np.array(values, dtype=float)
        return np.where(array > 0, array, np.nan) if curve.log else array

    x, y = shown(curve.x), shown(curve.y)
    style = {"marker": "o" if curve.log else "", "markersize": 4, **style}
    (line,) = axes.plot(x, y, label=label(name), **style)
    if curve.low is not None and curve.high is not None:
        low, high = shown(curve.low), shown(curve.high)
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    if curve.log and np.isfinite(x + y).any():
        axes.set_xscale("log", base=2)
        axes.set_yscale("log")
    axes.set(xlabel=plain(curve.xlabel), ylabel=plain(curve.ylabel))
    axes.grid(True, alpha=0.3)


def show_note(axes: Axes, text: str, **style: Any) -> None:
    """Explain a panel that has nothing to show."""
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", **style)
