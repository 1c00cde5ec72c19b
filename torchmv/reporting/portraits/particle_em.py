"""A parameter on its way to the maximum of the likelihood, and the posterior there."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label


def draw_fit(history: History) -> Figure:
    """θ and E[X] with their exact courses, and the last particles."""
    figure, (left, right) = panels(history, 2)
    ts, theta, mean = history.ts, history.observables["shared"][:, 0], history.mean[:, 0]
    y, precision = float(history.model.observation), float(history.model.sigma_obs) ** -2
    left.plot(ts, theta, color="C3", linewidth=1.8, label="θ")
    left.plot(ts, mean, color="C0", linewidth=1.8, label="E[X]")
    rates = np.array([[-1, 1], [1, -1 - precision]])
    flows = torch.linalg.matrix_exp(torch.from_numpy((ts - ts[0])[:, None, None] * rates)).numpy()
    left.plot(ts, y + flows @ [theta[0] - y, mean[0] - y], **THEORY)[0].set_label("exact")
    left.axhline(y, color="0.6", linewidth=0.8, label="maximum likelihood")
    left.margins(x=0)
    draw_density(right, history.xs[-1, :, 0], time_label(history, -1))
    z, std = np.linspace(-4, 4, 200), (1 + precision) ** -0.5
    density = np.exp(-(z**2) / 2) / (std * np.sqrt(2 * np.pi))
    right.plot(y + std * z, density, label="posterior at the maximum", **THEORY)
    right.margins(y=0.2)
    return labelled(figure, ("t", "θ and E[X]"), (history.coordinates[0], "density"))
