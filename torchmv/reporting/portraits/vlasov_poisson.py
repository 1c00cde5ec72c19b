"""The field of a plasma wave against Landau's rate."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, labelled, panels, time_label


def draw_damping(history: History) -> Figure:
    """The amplitude of the field's first mode over time, and the last particles in phase space."""
    figure, (left, right) = panels(history, 2)
    ts, k = history.ts, float(history.model.wavenumber)
    sampled = 2 / k * np.abs(np.exp(1j * k * history.xs[..., 0]).mean(1, keepdims=True))
    field = history.observables.get("field_amplitude", sampled)[:, 0]
    left.plot(ts, field, linewidth=1.5, label="particles")
    left.set_yscale("log" if field.max() > 0 else "linear")
    left.margins(x=0)
    peaks = 1 + np.flatnonzero((field[1:-1] > field[:-2]) & (field[1:-1] > field[2:]))
    scaled = k * history.std[0, 1]
    if len(peaks) and history.model.friction == 0 and 0.2 <= scaled <= 1.5:
        rate, first = landau_rate(scaled), peaks[0]
        envelope = field[first] * np.exp(rate * (ts - ts[first]))
        left.plot(ts, envelope, label=f"Landau's rate, {rate:.3f}", **THEORY)
    q, v = history.xs[-1].T
    right.scatter(q % (2 * np.pi / k), v, s=4, linewidths=0)
    right.set_xlim(0, 2 * np.pi / k)
    right.set_title(time_label(history, -1), fontsize="medium")
    return labelled(figure, ("t", "amplitude of the field"), history.coordinates)


def landau_rate(k: float) -> float:
    """Im ω at the least damped root of 1 + ∫₀^∞ s exp(iωs − k²s²/2) ds, by Newton's method.

    `k` is the wavenumber times the standard deviation of the velocities, from 0.2 to 1.5.
    """
    s, ds = np.linspace(0, 14 / k, 20001, retstep=True)
    omega = complex(np.sqrt(1 + 3 * k**2), -(k**2) / 2)
    for _ in range(30):
        terms = s * np.exp(1j * omega * s - (k * s) ** 2 / 2) * ds
        omega -= (1 + terms.sum()) / (1j * s * terms).sum()
    return omega.imag
