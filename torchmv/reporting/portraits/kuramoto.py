"""Kuramoto oscillators against their stationary state."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label

PHASES = np.linspace(-np.pi, np.pi, 1024, endpoint=False)


def draw_synchronisation(history: History) -> Figure:
    """The order parameter over time, and the last phases around their mean."""
    figure, (left, right) = panels(history, 2)
    draw_order(left, history, history.xs[..., 0])
    draw_density(right, centred(history.xs[-1, :, 0]), time_label(history, -1))
    if history.model.diffusivity > 0:
        ratio = float(history.model.coupling / history.model.diffusivity)
        stationary = stationary_order(ratio)
        left.axhline(stationary, label=f"stationary, {stationary:.4f}", **THEORY)
        right.plot(PHASES, von_mises(ratio * stationary), label="stationary", **THEORY)
    return labelled(figure, ("t", "order parameter"), ("phase − mean phase", "density"))


def draw_order(axes: Axes, history: History, phases: np.ndarray) -> None:
    """Draw the logged order parameter, or else that of the sampled `phases` (T, n)."""
    order = history.observables.get("order_parameter", np.abs(np.exp(1j * phases).mean(1)))
    axes.plot(history.ts, order, label="simulated")
    axes.set_ylim(-0.02, 1.02)


def centred(phases: np.ndarray) -> np.ndarray:
    """The `phases` (..., n) less their circular mean, between −π and π."""
    rotors = np.exp(1j * phases)
    return np.angle(rotors * rotors.mean(-1, keepdims=True).conjugate())


def von_mises(concentration: float) -> np.ndarray:
    """The density at `PHASES` that is proportional to exp(concentration · cos θ)."""
    weights = np.exp(concentration * (np.cos(PHASES) - 1))
    return weights / (2 * np.pi * weights.mean())


def stationary_order(ratio: float) -> float:
    """The largest r with r = E cos θ under the von Mises law of concentration `ratio` · r."""
    if ratio <= 2:
        return 0.0
    low, high = 0.0, 1.0
    for _ in range(40):
        r = (low + high) / 2
        grows = 2 * np.pi * (np.cos(PHASES) * von_mises(ratio * r)).mean() > r
        low, high = (r, high) if grows else (low, r)
    return low
