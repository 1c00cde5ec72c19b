"""The figure of a multilevel estimate."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from torchmv.reporting.figures import new_figure, plain
from torchmv.reporting.orders import draw_errors, draw_with_bars
from torchmv.reporting.result import Curve
from torchmv.tables import Row


def levels_figure(rows: Sequence[Row], title: str) -> Figure:
    """How the corrections' means and variances fall with the level, and where the cost goes."""
    figure, ((left, middle, right),) = new_figure(1, 3, panel=(4.4, 3.8))
    xlabel = "steps of the level"
    steps = [row["steps"] for row in rows]
    means = [abs(row["mean"]) for row in rows[1:]]
    spreads = [2 * math.sqrt(row["variance"] / row["samples"]) for row in rows[1:]]
    low = [max(mean - spread, 0.0) for mean, spread in zip(means, spreads, strict=True)]
    high = [mean + spread for mean, spread in zip(means, spreads, strict=True)]
    draw_errors(left, {"correction": Curve(steps[1:], means, xlabel, "|mean|", low, high)}, [1])

    def curve(key: str, ylabel: str, first: int = 0) -> Curve:
        return Curve(steps[first:], [row[key] for row in rows[first:]], xlabel, ylabel)

    functional, correction = curve("fine_variance", "variance"), curve("variance", "variance", 1)
    draw_errors(middle, {"functional": functional, "correction": correction}, [1, 2])
    spent = {"samples": curve("samples", "count"), "particle-steps": curve("cost", "count")}
    draw_with_bars(right, spent)
    right.legend(fontsize="small", loc="lower left")
    figure.suptitle(plain(title))
    return figure
