"""Errors on log-log axes, with error bars and reference slopes."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from torchmv.drawing.curve import Curve
from torchmv.drawing.figures import draw_curve, show_note
from torchmv.drawing.panels import Panels

MARKERS = "os^vD<>P"
# These identifiers let a later study on the same axes find what an earlier one drew.
ERRORS, SLOPE, NOTE = "errors", "reference slope", "no errors"
SLOPE_LABEL: dict[str, Any] = {"color": "0.35", "fontsize": "small", "va": "center"}


def draw_slopes(axes: Axes, curves: Sequence[Curve], orders: Sequence[float] = (0.5, 1.0)) -> None:
    """Draw a line of each order, beside the curves whose own slope is nearest to it."""
    shown = [
        (np.log(x[keep]), np.log(y[keep]))
        for x, y in ((np.array(c.x, float), np.array(c.y, float)) for c in curves)
        if (keep := np.isfinite(y) & (y > 0)).sum() > 1
    ]
    if not shown:
        return
    # An order is asymptotic, so the fit leaves out the coarsest third of each curve.
    tails = [(x[start:], y[start:]) for x, y in shown for start in [(len(x) - 1) // 3]]
    fitted = np.array([-np.polyfit(x, y, 1)[0] for x, y in tails])
    for order in orders:
        gaps = np.abs(fitted - order)
        alike = [tail for tail, gap in zip(tails, gaps, strict=True) if gap <= gaps.min() + 0.15]
        x, offsets = alike[0][0], np.concatenate([y + order * x for x, y in alike])
        # A shallower line passes above the curves and a steeper one below, so that none crosses.
        above = order < fitted[gaps.argmin()] - 0.2 or order == min(orders) != max(orders)
        level = offsets.max() + 0.3 if above else offsets.min() - 0.3
        ends = np.exp(x[[0, -1]]), np.exp(level - order * x[[0, -1]])
        axes.plot(*ends, color="0.45", linewidth=0.9, linestyle=(0, (5, 3)), zorder=1, gid=SLOPE)
        label, end = f"order {Fraction(order)}", (ends[0][1], ends[1][1])
        axes.annotate(
            label, end, xytext=(4, 0), textcoords="offset points", gid=SLOPE, **SLOPE_LABEL
        )
    first, last = min(x[0] for x, _ in shown), max(x[-1] for x, _ in shown)
    axes.set_xlim(math.exp(first - 0.05 * (last - first)), math.exp(last + 0.24 * (last - first)))


def draw_with_bars(axes: Axes, curves: Mapping[str, Curve], **style: Any) -> None:
    """Draw each curve with its label, its own marker, and error bars in place of a band."""
    earlier = sum(line.get_gid() == ERRORS for line in axes.lines)
    for k, (name, curve) in enumerate(curves.items(), earlier):
        line = Curve(curve.x, curve.y, curve.xlabel, curve.ylabel)
        draw_curve(axes, line, name, **{"marker": MARKERS[k % len(MARKERS)], **style})
        if curve.low is not None and curve.high is not None:
            y, low, high = (np.array(each, float) for each in (curve.y, curve.low, curve.high))
            keep = np.isfinite(y + low + high) & (y > 0)
            bars = np.abs([low[keep] - y[keep], high[keep] - y[keep]])
            colour = axes.lines[-1].get_color()
            axes.errorbar(np.array(curve.x)[keep], y[keep], bars, fmt="none", c=colour, capsize=2)


def draw_errors(
    axes: Axes, curves: Mapping[str, Curve], orders: Sequence[float] = (0.5, 1.0)
) -> None:
    """Draw labelled error curves, and one set of reference slopes for all that `axes` holds."""
    for artist in [*axes.lines, *axes.texts]:
        if artist.get_gid() in (SLOPE, NOTE):
            artist.remove()
    draw_with_bars(axes, curves, gid=ERRORS)
    drawn = [
        Curve(np.ravel(line.get_xdata()).tolist(), np.ravel(line.get_ydata()).tolist(), "", "")
        for line in axes.lines
        if line.get_gid() == ERRORS
    ]
    draw_slopes(axes, drawn, orders)
    if any(y > 0 for curve in drawn for y in curve.y):
        axes.legend(fontsize="small", loc="lower left")
    else:
        show_note(axes, "all errors are zero", gid=NOTE)


def error_panels(curves: Mapping[str, Curve]) -> Panels:
    """The one panel of a study with a fitted order."""
    return Panels([("errors", lambda axes: draw_errors(axes, curves))], size=(6.0, 4.4))
