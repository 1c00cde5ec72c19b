"""The calibration of a local-stochastic volatility model."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label


def draw_calibration(history: History) -> Figure:
    """The last spots beside the Black–Scholes density, and V against S with E[V | S]."""
    figure, (left, right) = panels(history, 2)
    model, last = history.model, history.xs[-1]
    spot, variance = last.T
    draw_density(left, spot, time_label(history, -1))
    start, horizon = history.xs[0, :, 0], history.ts[-1] - history.ts[0]
    constant = not callable(model.sigma) and np.ptp(start) == 0
    if constant and min(start[0], spot.min(), float(model.sigma), horizon) > 0:
        s, total = np.linspace(spot.min(), spot.max(), 300), float(model.sigma) ** 2 * horizon
        normal = np.exp(-((np.log(s / start[0]) + total / 2) ** 2) / (2 * total))
        left.plot(s, normal / (s * np.sqrt(2 * np.pi * total)), label="Black–Scholes", **THEORY)
    right.scatter(spot, variance, s=4, alpha=0.5, linewidths=0, label=time_label(history, -1))
    ordered = torch.from_numpy(last[spot.argsort()])
    expected = model.conditional_variance(ordered, EmpiricalMeasure(ordered))
    bulk = slice(len(spot) // 100, len(spot) - len(spot) // 100)
    right.plot(ordered[bulk, 0].numpy(), expected[bulk].numpy(), color="C3", label="E[V | S]")
    return labelled(figure, (history.coordinates[0], "density"), history.coordinates)
