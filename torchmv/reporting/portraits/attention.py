"""The clusters that attention forms on a sphere."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import labelled, panels, time_label

TOKENS = 300


def draw_clusters(history: History) -> Figure:
    """The directions of the tokens, and the law of the inner product of two tokens over time."""
    figure, (left, right) = panels(history, 2)
    xs = history.xs[:, :TOKENS]
    x, y, z = np.moveaxis(np.pad(xs, [(0, 0), (0, 0), (0, 2)])[..., :3], -1, 0)
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    for index, colour in ((0, "0.7"), (len(xs) // 3, "C0"), (-1, "C3")):
        style = {"s": 10, "color": colour, "linewidths": 0, "label": time_label(history, index)}
        left.scatter(longitude[index], latitude[index], **style)
    left.set(xlim=(-180, 180), ylim=(-90, 125), xticks=range(-180, 181, 90))
    left.set_yticks(range(-90, 91, 45))
    pairs, edges = np.triu_indices(xs.shape[1], 1), np.linspace(-1, 1, 51)
    counts = [np.histogram((each @ each.T)[pairs].clip(-1, 1), edges)[0] for each in xs]
    shares = np.transpose(counts) / max(len(pairs[0]), 1)
    centres = (edges[1:] + edges[:-1]) / 2
    image = right.pcolormesh(history.ts, centres, shares, cmap="Blues", norm=PowerNorm(0.5, 0))
    figure.colorbar(image, label="share of the pairs")
    suffix = " in the first three coordinates" * (xs.shape[-1] > 3)
    return labelled(figure, (f"longitude{suffix}", "latitude"), ("t", "inner product"))
