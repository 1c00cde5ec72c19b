"""A Vicsek flock against the state that is uniform in space."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.kuramoto import PHASES, centred, draw_order, von_mises
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label

ARROWS = 500


def draw_alignment(history: History) -> Figure:
    """The last flock, the order parameter over time, and the last headings around their mean."""
    figure, (left, middle, right) = panels(history, 3)
    model = history.model
    x, y, angle = history.xs[-1, :ARROWS].T
    arrows = x % model.length, y % model.length, np.cos(angle), np.sin(angle)
    left.quiver(*arrows, color="C0", pivot="mid", scale=24, width=0.004)
    left.set(xlim=(0, model.length), ylim=(0, model.length), aspect="equal")
    left.set_title(time_label(history, -1), fontsize="medium")
    draw_order(middle, history, history.xs[..., 2])
    draw_density(right, centred(history.xs[-1, :, 2]), time_label(history, -1))
    if model.diffusivity > 0 and model.alignment >= 0:
        density = von_mises(float(model.alignment / model.diffusivity))
        order = 2 * np.pi * (np.cos(PHASES) * density).mean()
        middle.axhline(order, label=f"uniform in space, {order:.4f}", **THEORY)
        right.plot(PHASES, density, label="uniform in space", **THEORY)
    headings = "angle − mean angle", "density"
    return labelled(figure, history.coordinates[:2], ("t", "order parameter"), headings)
