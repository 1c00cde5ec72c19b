"""Aggregation in the Keller–Segel model."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, labelled, panels, time_label


def draw_aggregation(history: History) -> Figure:
    """The first and the last cloud, and E|X|² beside the line that holds until blow-up."""
    figure, (left, right) = panels(history, 2)
    for index, colour in ((0, "0.7"), (-1, "C0")):
        x, y = history.xs[index].T
        left.scatter(x, y, s=5, color=colour, linewidths=0, label=time_label(history, index))
    left.set_aspect("equal", adjustable="datalim")
    second = (history.mean**2 + history.std**2).sum(1)
    right.plot(history.ts, second, label="simulated")
    slope = 4 - float(history.model.chi) / (2 * np.pi)
    line = second[0] + slope * (history.ts - history.ts[0])
    right.plot(history.ts[line >= 0], line[line >= 0], label="slope 4 − χ/2π", **THEORY)
    return labelled(figure, history.coordinates, ("t", "E|X|²"))
