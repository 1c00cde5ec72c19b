"""Kuramoto oscillators against their stationary state."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label

PHASES = np.linspace(-np.pi, np.pi, 1024, endpoint=False)


def draw_synchronisation(history: History) -> Figure:
    """The order parameter over time, and the last phases around their mean."""
    figure, (left, right) = panels(history, 2)
    rotors = np.exp(1j * history.xs[..., 0])
    order = history.observables.get("order_parameter", np.abs(rotors.mean(1)))
    left.plot(history.ts, order, label="simulated")
    centred = np.angle(rotors[-1] * rotors[-1].mean().conjugate())
    draw_density(right, centred, time_label(history, -1))
    if history.model.diffusivity > 0:
        ratio = float(history.model.coupling / history.model.diffusivity)
        stationary = _stationary_order(ratio)
        left.axhline(stationary, label=f"stationary, {stationary:.4f}", **THEORY)
        right.plot(PHASES, _von_mises(ratio * stationary), label="stationary", **THEORY)
    left.set_ylim(-0.02, 1.02)
    return labelled(figure, ("t", "order parameter"), ("phase − mean phase", "density"))


def _von_mises(concentration: float) -> np.ndarray:
    weights = np.exp(concentration * (np.cos(PHASES) - 1))
    return weights / (2 * np.pi * weights.mean())


def _stationary_order(ratio: float) -> float:
    """The largest r with r = E cos θ under the von Mises law of concentration `ratio` · r."""
    if ratio <= 2:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(40):
        r = (low + high) / 2
        grows = 2 * np.pi * (np.cos(PHASES) * _von_mises(ratio * r)).mean() > r
        low, high = (r, high) if grows else (low, r)
    return low
