"""Figures without pyplot, so that no window opens and no global state changes."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.reporting.result import Curve
from torchmv.storage.atomic import replacing
from torchmv.tables import one_line

DPI = 120


def plain(text: str) -> str:
    """Escape `text`, so that Matplotlib shows it as typed and not as mathtext."""
    return one_line(text).replace("$", r"\$")


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (5.6, 4.0), **options: Any
) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) array of axes, each `panel` inches wide and high."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def save_figure(path: str | Path, figure: Figure) -> bytes:
    """Write `figure` in the format of the path's suffix, and return the file's content."""
    path = Path(path)
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix.lstrip("."), dpi=DPI)
    with replacing(path) as file:
        file.write(image.getvalue())
    return image.getvalue()


def draw_curve(axes: Axes, curve: Curve, label: str, **style: Any) -> None:
    """Add `curve` and its band to `axes`. Points that the scale cannot show leave a gap."""

    def shown(values: Any) -> np.ndarray:
        array = np.array(values, dtype=float)
        return np.where(array > 0, array, np.nan) if curve.log else array

    x, y = shown(curve.x), shown(curve.y)
    style = {"marker": "o" if curve.log else "", "markersize": 4, **style}
    (line,) = axes.plot(x, y, label=plain(label), **style)
    if curve.low is not None and curve.high is not None:
        low, high = shown(curve.low), shown(curve.high)
        axes.fill_between(x, low, high, color=line.get_color(), alpha=0.12, linewidth=0)
    if curve.log and np.isfinite(x + y).any():
        axes.set_xscale("log", base=2)
        axes.set_yscale("log")
    axes.set(xlabel=plain(curve.xlabel), ylabel=plain(curve.ylabel))
    axes.grid(True, alpha=0.3)
