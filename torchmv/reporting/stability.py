"""The figure of a stability study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.reporting.figures import new_figure, plain
from torchmv.reporting.orders import MARKERS, draw_errors, draw_with_bars, show_note
from torchmv.reporting.result import Curve

# Moments above this multiple of the smallest are left out, since they would flatten the others.
SHOWN_RANGE = 1e4


def _draw_moments(axes: Axes, curves: Mapping[str, Curve]) -> None:
    finite = [y for curve in curves.values() for y in curve.y if 0 < y < math.inf]
    ceiling = SHOWN_RANGE * min(finite, default=1.0)
    clipped = {
        name: replace(curve, y=[y if y <= ceiling else math.nan for y in curve.y])
        for name, curve in curves.items()
    }
    draw_with_bars(axes, clipped)
    axes.set_xscale("log", base=2)
    axes.margins(y=0.15)
    # Mark the points that are off the scale in a row at the top, in axes coordinates.
    top = axes.get_xaxis_transform()
    for k, curve in enumerate(curves.values()):
        if off := [x for x, y in zip(curve.x, curve.y, strict=True) if y > ceiling]:
            axes.plot(off, [0.97 - 0.04 * k] * len(off), "x", color=f"C{k}", transform=top)
    if any(y > ceiling for curve in curves.values() for y in curve.y):
        axes.plot([], [], "x", color="0.3", label="infinite or off the scale")
    axes.legend(fontsize="small", loc="center right")


def stability_figure(
    moments: Mapping[str, Curve],
    diverged: Mapping[str, Sequence[int]],
    replicas: int,
    changes: Mapping[str, Curve],
    title: str,
) -> Figure:
    """Each scheme's moments and diverged replicas, and how the first one's moments settle."""
    figure, ((left, middle, right),) = new_figure(1, 3, panel=(4.4, 3.8))
    _draw_moments(left, moments)
    for k, (name, counts) in enumerate(diverged.items()):
        marker = MARKERS[k % len(MARKERS)]
        middle.plot(moments[name].x, counts, marker=marker, fillstyle="none", label=plain(name))
    middle.set_xscale("log", base=2)
    middle.set(xlabel="steps", ylabel=f"diverged replicas, of {replicas}")
    middle.set_ylim(-0.05 * replicas, 1.05 * replicas)
    middle.yaxis.get_major_locator().set_params(integer=True)
    middle.grid(True, alpha=0.3)
    middle.legend(fontsize="small")
    if changes:
        draw_errors(right, changes)
    else:
        show_note(right, "too few grids without divergence")
    right.set_title(plain(next(iter(moments))), fontsize="medium")
    figure.suptitle(plain(title))
    return figure
