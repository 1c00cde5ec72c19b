"""The rhythm of a delayed neural mass, and its place against the Hopf threshold."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_band, labelled, panels


def draw_rhythm(history: History) -> Figure:
    """The activity over time, and the couplings and delays at which its mean oscillates."""
    figure, (left, right) = panels(history, 2)
    model = history.model
    coupling, delay, sigma = map(float, (model.coupling, model.delay, model.sigma))
    draw_band(left, history)
    left.margins(x=0, y=0.2)
    weakest = (1 + np.pi * sigma**2 / 4) ** 0.5
    gains = np.linspace(1.001, 2 * max(abs(coupling) / weakest, 1.5), 400)
    thresholds, top = np.arccos(-1 / gains) / np.sqrt(gains**2 - 1), max(2 * delay, 3)
    right.fill_between(-weakest * gains, thresholds.clip(max=top), top, color="C1", alpha=0.2)
    right.collections[0].set_label("the mean oscillates")
    right.plot(-weakest * gains, thresholds, label="Hopf threshold", **THEORY)
    right.plot(coupling, delay, "o", color="C3", label="this run")
    right.set(xlim=(-weakest * gains[-1], max(0, 1.2 * coupling)), ylim=(0, top))
    return labelled(figure, ("t", history.coordinates[0]), ("coupling", "delay"))
