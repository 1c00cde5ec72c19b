"""Oscillators with natural frequencies against Kuramoto's partly locked state."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.kuramoto import centred, draw_order
from torchmv.reporting.portraits.panels import THEORY, labelled, panels, time_label


def draw_locking(history: History) -> Figure:
    """The order parameter over time, and the last phases against the frequencies."""
    figure, (left, right) = panels(history, 2)
    draw_order(left, history, history.xs[..., 0])
    phases, frequencies = history.xs[-1].T
    right.scatter(frequencies, centred(phases), s=4, linewidths=0, label=time_label(history, -1))
    coupling, centre = float(history.model.coupling), np.median(frequencies)
    if history.model.diffusivity == 0 and coupling > 0:
        order = _locked_order((frequencies - centre) / coupling)
        left.axhline(order, label=f"stationary for the sample, {order:.2f}", **THEORY)
        if order > 0:
            locked = np.linspace(-np.pi / 2, np.pi / 2, 101)
            right.plot(centre + coupling * order * np.sin(locked), locked, label="locked", **THEORY)
    # The tails of a Lorentzian law would squeeze the locked oscillators into a line.
    reach = np.quantile(np.abs(frequencies - centre), 0.9) * 1.25 or 1.0
    right.set(xlim=(centre - reach, centre + reach), ylim=(-np.pi, 1.4 * np.pi))
    return labelled(figure, ("t", "order parameter"), ("frequency", "phase − mean phase"))


def _locked_order(detunings: np.ndarray) -> float:
    """The largest r with r = E √(1 − (ω / K r)²)₊, which holds for a symmetric law of ω / K."""
    for r in np.linspace(1, 0.05, 951):
        if np.sqrt(np.maximum(1 - (detunings / r) ** 2, 0)).mean() >= r:
            return float(r)
    return 0.0
