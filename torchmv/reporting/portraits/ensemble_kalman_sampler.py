"""The ensemble Kalman sampler against its target."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.landscape import draw_clouds, evaluate, grid_around
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label


def draw_sample(history: History) -> Figure:
    """The first and the last cloud, and the last law of the first coordinate.

    In one or two dimensions, quadrature around the last cloud gives the target e^{−Φ/T}.
    """
    figure, (left, right) = panels(history, 2)
    names = draw_clouds(left, history, {0: "0.7", -1: "C0"}, dots=2000)
    last, temperature = history.xs[-1], float(history.model.temperature)
    draw_density(right, last[:, 0], time_label(history, -1))
    if last.shape[-1] <= 2 and temperature > 0:
        grid = grid_around(last, 0.15)
        energy = evaluate(history, history.model.potential, grid) / temperature
        energy = np.where(np.isnan(energy), np.inf, energy)
        energy -= energy.min()
        x = grid.reshape(len(grid), -1)[:, 0]
        marginal = np.exp(-energy).reshape(len(x), -1).sum(1)
        right.plot(x, marginal / np.trapezoid(marginal, x), label="target", **THEORY)
        if last.shape[-1] == 2:
            style = {"colors": "black", "linestyles": "--", "linewidths": 1.0}
            left.contour(grid[..., 0], grid[..., 1], energy, [0.5, 2, 4.5], **style)
            left.plot([], [], label="contours of the target", **THEORY)
    return labelled(figure, names, (history.coordinates[0], "density"))
