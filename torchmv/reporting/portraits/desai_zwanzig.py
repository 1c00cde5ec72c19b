"""The figure of the Desai–Zwanzig model, which shows the well in which it settles."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label


def draw_wells(history: History) -> Figure:
    """The mean over time, and the final law beside the Gibbs density that its mean induces."""
    figure, (left, right) = panels(history, 2)
    mean, std = history.mean[:, 0], history.std[:, 0]
    left.plot(history.ts, mean, label="mean")
    left.fill_between(history.ts, mean - std, mean + std, alpha=0.2, label="± standard deviation")
    left.axhline(0, color="0.6", linewidth=0.6)
    draw_density(right, history.xs[-1, :, 0], time_label(history, -1))
    sigma, coupling = float(history.model.sigma), float(history.model.coupling)
    if sigma != 0:
        x = np.linspace(-1, 1, 801) * (1.5 + 1.5 * abs(sigma) ** 0.5)
        potential = x**4 / 4 - x**2 / 2 + coupling * (x - np.clip(mean[-1], -1e3, 1e3)) ** 2 / 2
        gibbs = np.exp(-2 * (potential - potential.min()) / sigma**2)
        right.plot(x, gibbs / np.trapezoid(gibbs, x), label="stationary for this mean", **THEORY)
    return labelled(figure, ("t", history.coordinates[0]), (history.coordinates[0], "density"))
