"""A particle filter against the Kalman–Bucy filter."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_band, labelled, panels_over_time

STEPS = 4096


def draw_tracking(history: History) -> Figure:
    """The particles' mean and variance, with Kalman's, and the signal if it was simulated."""
    figure, (above, below) = panels_over_time(history)
    ts = np.linspace(history.ts[0], history.ts[-1], STEPS + 1)
    mean, variance = _kalman_bucy(history, ts)
    if (signal := getattr(history.model.observations, "signal", None)) is not None:
        above.plot(ts, signal(torch.from_numpy(ts)).cpu(), "C1", linewidth=0.9, label="signal")
    draw_band(above, history)
    above.plot(ts, mean, label="Kalman–Bucy", **THEORY)
    above.margins(y=0.2)
    below.plot(history.ts, history.std[:, 0] ** 2, linewidth=1.8, label="particles")
    below.plot(ts, variance, label=f"Kalman–Bucy, {variance[-1]:.4g} at the end", **THEORY)
    below.set_ylim(bottom=0)
    return labelled(figure, ("", history.coordinates[0]), ("t", "variance"))


def _kalman_bucy(history: History, ts: np.ndarray) -> np.ndarray:
    """The mean and the variance at the even times `ts`, by semi-implicit steps that are stable."""
    model, dt = history.model, ts[1] - ts[0]
    a, sigma, c, r = map(float, (model.a, model.sigma, model.c, model.sigma_obs))
    moments = [(history.mean[0, 0], history.std[0, 0] ** 2)]
    for t in torch.from_numpy(ts[:-1] + dt / 2):
        mean, variance = moments[-1]
        gain = c * variance / r**2
        mean = (mean + gain * float(model.observations(t)) * dt) / (1 + (a + gain * c) * dt)
        moments.append((mean, (variance + sigma**2 * dt) / (1 + (2 * a + gain * c) * dt)))
    return np.array(moments).T
