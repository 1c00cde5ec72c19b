"""Alignment in the Cucker–Smale model."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import labelled, panels, time_label

ARROWS = 300


def draw_flock(history: History) -> Figure:
    """The first and the last flock, and the spread of the velocities over time."""
    figure, (left, right) = panels(history, 2)
    k = history.model.space_dim
    ends = history.xs[[0, -1], :ARROWS]
    # One scale for both times, with a typical arrow a twentieth of the panel's width.
    scale = 20 * np.linalg.norm(ends[..., k:], axis=-1).mean() or 1.0
    for index, colour in ((0, "0.6"), (-1, "C0")):
        x, style = ends[index].T, {"color": colour, "label": time_label(history, index)}
        if k == 1:
            left.scatter(x[0], x[1], s=8, linewidths=0, **style)
        else:
            left.quiver(x[0], x[1], x[k], x[k + 1], scale=scale, width=0.003, **style)
            left.set_aspect("equal", adjustable="datalim")
    spread = np.linalg.norm(history.std[:, k:], axis=1)
    right.plot(history.ts, spread)
    right.set_ylim(bottom=0)
    return labelled(figure, history.coordinates[:2], ("t", "root mean square of V − E[V]"))
