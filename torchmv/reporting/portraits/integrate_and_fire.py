"""The spikes of an integrate-and-fire network, and its firing rate."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, labelled, panels_over_time

ROWS = 100


def draw_spikes(history: History) -> Figure:
    """A raster of some neurons, and the rate of all of them between the logged times."""
    figure, (raster, below) = panels_over_time(history)
    ts, model, counts = history.ts, history.model, history.xs[:, :ROWS, 1]
    intervals, neurons = np.nonzero(np.diff(counts, axis=0) > 0)
    middles = (ts[:-1] + ts[1:]) / 2
    raster.vlines(middles[intervals], neurons - 0.5, neurons + 0.5, color="0.1", linewidth=1.2)
    raster.set_ylim(-1, counts.shape[1])
    rates = np.diff(history.mean[:, 1]) / np.diff(ts)
    below.stairs(rates, ts, fill=True, alpha=0.6, label="all neurons")
    if model.leak == 0 and model.current > 0 and model.coupling < 1:
        rate = float(model.current / (1 - model.coupling))
        below.axhline(rate, label=f"stationary, {rate:.4g}", **THEORY)
    below.set_ylim(0, 1.35 * below.get_ylim()[1])  # This leaves room for the legend.
    return labelled(figure, ("", "neuron"), ("t", "firing rate"))
