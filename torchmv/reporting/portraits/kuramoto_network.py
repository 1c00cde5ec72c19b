"""Oscillators on a graph, beside those that are all coupled."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.kuramoto import centred, draw_order, stationary_order
from torchmv.reporting.portraits.panels import THEORY, labelled, panels


def draw_network(history: History) -> Figure:
    """The order parameter over time, and the phase of each node over time."""
    figure, (left, right) = panels(history, 2)
    model, phases = history.model, history.xs[..., 0]
    draw_order(left, history, phases)
    if model.diffusivity > 0:
        weights = model.weights.detach()
        strength = float(torch.sum(weights)) / weights.shape[:-1].numel()
        order = stationary_order(strength * float(model.coupling / model.diffusivity))
        left.axhline(order, label=f"complete graph, {order:.4f}", **THEORY)
    nodes = np.arange(phases.shape[1])
    style = {"cmap": "twilight_shifted", "vmin": -np.pi, "vmax": np.pi, "shading": "nearest"}
    image = right.pcolormesh(history.ts, nodes, centred(phases).T, **style)
    figure.colorbar(image, label="phase − mean phase")
    rows = "node" if len(nodes) == model.weights.shape[-1] else "sampled nodes, in their order"
    return labelled(figure, ("t", "order parameter"), ("t", rows))
