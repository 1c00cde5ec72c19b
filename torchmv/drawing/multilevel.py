"""The figure of a multilevel estimate."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes

from torchmv.drawing.curve import Curve
from torchmv.drawing.orders import draw_errors, draw_with_bars
from torchmv.drawing.panels import Panels
from torchmv.tables import Row


def level_panels(rows: Sequence[Row]) -> Panels:
    """How the corrections' means and variances fall with the level, and where the cost goes."""
    xlabel = "steps of the level"
    steps = [row["steps"] for row in rows]
    means = [abs(row["mean"]) for row in rows[1:]]
    spreads = [2 * math.sqrt(row["variance"] / row["samples"]) for row in rows[1:]]
    low = [max(mean - spread, 0.0) for mean, spread in zip(means, spreads, strict=True)]
    high = [mean + spread for mean, spread in zip(means, spreads, strict=True)]
    corrections = {"correction": Curve(steps[1:], means, xlabel, "|mean|", low, high)}

    def curve(key: str, ylabel: str, first: int = 0) -> Curve:
        return Curve(steps[first:], [row[key] for row in rows[first:]], xlabel, ylabel)

    functional, correction = curve("fine_variance", "variance"), curve("variance", "variance", 1)
    variances = {"functional": functional, "correction": correction}

    def draw_cost(axes: Axes) -> None:
        spent = {"samples": curve("samples", "count"), "particle-steps": curve("cost", "count")}
        draw_with_bars(axes, spent)
        axes.legend(fontsize="small", loc="lower left")

    return Panels(
        [
            ("means", lambda axes: draw_errors(axes, corrections, [1])),
            ("variances", lambda axes: draw_errors(axes, variances, [1, 2])),
            ("cost", draw_cost),
        ]
    )
