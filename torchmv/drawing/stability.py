"""The figure of a stability study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchmv.drawing.curve import Curve
from torchmv.drawing.figures import label, plain, show_note
from torchmv.drawing.orders import MARKERS, draw_errors, draw_with_bars
from torchmv.drawing.panels import Panels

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
    if not finite:
        axes.set_yticks([])
    # Mark the points that are off the scale in a row at the top, in axes coordinates.
    top = axes.get_xaxis_transform()
    for k, curve in enumerate(curves.values()):
        if off := [x for x, y in zip(curve.x, curve.y, strict=True) if y > ceiling]:
            axes.plot(off, [0.97 - 0.04 * k] * len(off), "x", color=f"C{k}", transform=top)
    if any(y > ceiling for curve in curves.values() for y in curve.y):
        axes.plot([], [], "x", color="0.3", label="infinite or off the scale")
    axes.legend(fontsize="small", loc="center right")


def stability_panels(
    moments: Mapping[str, Curve],
    diverged: Mapping[str, Sequence[int]],
    replicas: int,
    changes: Mapping[str, Curve],
) -> Panels:
    """Each scheme's moments and diverged replicas, and how the first one's moments settle."""

    def draw_diverged(axes: Axes) -> None:
        for k, (name, counts) in enumerate(diverged.items()):
            marker = MARKERS[k % len(MARKERS)]
            axes.plot(moments[name].x, counts, marker=marker, fillstyle="none", label=label(name))
        axes.set_xscale("log", base=2)
        axes.set(xlabel="steps", ylabel=f"diverged replicas, of {replicas}")
        axes.set_ylim(-0.05 * replicas, 1.05 * replicas)
        axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        axes.grid(True, alpha=0.3)
        axes.legend(fontsize="small")

    def draw_changes(axes: Axes) -> None:
        if changes:
            draw_errors(axes, changes)
        else:
            show_note(axes, "too few grids without divergence")
        axes.set_title(plain(next(iter(moments))), fontsize="medium")

    return Panels(
        [
            ("moments", lambda axes: _draw_moments(axes, moments)),
            ("diverged replicas", draw_diverged),
            ("changes", draw_changes),
        ]
    )
