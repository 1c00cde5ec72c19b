"""The particles' distribution function as a solution of Burgers' equation."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, labelled, panels, time_label


def draw_profiles(history: History) -> Figure:
    """F at three times; from a start at one point, beside the Cole–Hopf solution."""
    figure, (axes,) = panels(history, 1)
    figure.set_size_inches(7.5, 4.4)
    xs, viscosity = history.xs[..., 0], float(history.model.viscosity)
    last = len(history.ts) - 1
    times = sorted({-(-last // 8), -(-last // 2), last})
    for index in times:
        axes.ecdf(xs[index], label=time_label(history, index))
    if np.ptp(xs[0]) == 0 and viscosity > 0 and last > 0:
        x = np.linspace(xs.min(), xs.max(), 400)
        for index in times:
            profile = _cole_hopf(x - xs[0, 0], history.ts[index] - history.ts[0], viscosity)
            axes.plot(x, profile, label="exact" if index == last else None, **THEORY)
    return labelled(figure, (history.coordinates[0], "distribution function F"))


def _cole_hopf(x: np.ndarray, t: float, viscosity: float) -> np.ndarray:
    """The solution from a unit step at 0, in logarithms so that a small viscosity is safe."""
    z, spread = torch.from_numpy(x), (2 * viscosity * t) ** 0.5
    right = (t / 2 - z) / (2 * viscosity) + torch.special.log_ndtr((z - t) / spread)
    return torch.sigmoid(right - torch.special.log_ndtr(-z / spread)).numpy()
