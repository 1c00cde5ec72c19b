"""Two populations against the exact course of their means."""

import numpy as np
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import THEORY, draw_density, labelled, panels, time_label


def draw_pursuit(history: History) -> Figure:
    """Each population's mean and spread over time, and its last positions."""
    figure, (left, right) = panels(history, 2)
    groups = [history.xs[:, history.xs[0, :, 1] == label, 0] for label in (0, 1)]
    observed, starts = history.observables.get("means"), []
    for label, (name, xs) in enumerate(zip("XY", groups, strict=True)):
        if xs.size:
            mean, std = xs.mean(1) if observed is None else observed[:, label], xs.std(1)
            left.plot(history.ts, mean, label=f"E[{name}] ± standard deviation")
            left.fill_between(history.ts, mean - std, mean + std, alpha=0.15)
            draw_density(right, xs[-1], f"{name} at {time_label(history, -1)}")
            starts.append(mean[0])
    a, b = float(history.model.a), float(history.model.b)
    if len(starts) == 2 and a + b > 0:
        elapsed = history.ts - history.ts[0]
        closed = (starts[1] - starts[0]) * -np.expm1(-(a + b) * elapsed) / (a + b)
        left.plot(history.ts, starts[0] + a * closed, label="exact means", **THEORY)
        left.plot(history.ts, starts[1] - b * closed, **THEORY)
    return labelled(figure, ("t", history.coordinates[0]), (history.coordinates[0], "density"))
