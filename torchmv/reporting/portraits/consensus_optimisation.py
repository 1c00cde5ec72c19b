"""The search of consensus-based optimisation."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.landscape import draw_clouds, evaluate, grid_around
from torchmv.reporting.portraits.panels import labelled, panels


def draw_search(history: History) -> Figure:
    """The cloud as it contracts, over the objective if that is planar, and the values it finds."""
    figure, (left, right) = panels(history, 2)
    objective = history.model.objective
    colours = {0: "0.3", len(history.ts) // 6: "C0", -1: "C3"}
    names = draw_clouds(left, history, colours, dots=300)
    if history.xs.shape[-1] == 2:
        grid = grid_around(history.xs[[0, -1]], 0.05)
        x, y, heights = grid[..., 0], grid[..., 1], evaluate(history, objective, grid)
        image = left.pcolormesh(x, y, heights, cmap="YlOrBr", alpha=0.6, zorder=0)
        left.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        figure.colorbar(image, label="objective")
    values = evaluate(history, objective, history.xs)
    right.plot(history.ts, np.median(values, axis=1), label="median particle")
    right.plot(history.ts, values.min(1), label="best particle")
    if (values > 0).all():
        right.set_yscale("log")
    return labelled(figure, names, ("t", "objective"))
