"""The default times of some banks, and the loss against that without contagion."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.special import log_ndtr, ndtr

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, labelled, panels_over_time

ROWS = 400


def draw_defaults(history: History) -> Figure:
    """Each bank's default at the next logged time, and the share of all that have defaulted."""
    figure, (raster, below) = panels_over_time(history)
    ts, flags = history.ts, history.xs[:, :ROWS, 1]
    intervals, banks = np.nonzero(np.diff(flags, axis=0) > 0)
    raster.scatter(ts[intervals + 1], banks, s=7, color="0.1", linewidths=0, label="default")
    raster.set_ylim(-1, flags.shape[1])
    below.plot(ts, history.mean[:, 1], color="C3", linewidth=1.8, label="all banks")
    trend, sigma = float(history.model.trend), abs(float(history.model.sigma))
    if sigma > 0:
        distances = np.where(history.xs[0, :, 1] == 0, history.xs[0, :, 0].clip(min=0), 0)
        alone = _passage(distances, ts[1:] - ts[0], trend, sigma)
        below.plot(ts[1:], alone, label="exact without contagion", **THEORY)
    below.set_ylim(0, 1.05)
    return labelled(figure, ("", "bank"), ("t", "loss"))


def _passage(distances: np.ndarray, ts: np.ndarray, trend: float, sigma: float) -> np.ndarray:
    """The probability that x + trend t + σ W has reached 0 by each time, averaged over x."""
    x, t = torch.from_numpy(distances), torch.from_numpy(ts).unsqueeze(-1)
    spread = sigma * t.sqrt()
    returned = (log_ndtr((trend * t - x) / spread) - 2 * trend * x / sigma**2).exp()
    return (ndtr(-(trend * t + x) / spread) + returned).mean(-1).numpy()
