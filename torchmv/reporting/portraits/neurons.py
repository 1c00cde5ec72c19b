"""The activity of a network of neurons."""

from matplotlib.figure import Figure

from torchmv.drawing.figures import plain
from torchmv.reporting.history import History
from torchmv.reporting.portraits.panels import labelled, panels, time_label

TRACES = 4
ROWS = 100


def draw_activity(history: History) -> Figure:
    """Potentials over time, as traces and as a raster, and the plane of two coordinates."""
    figure, (traces, raster, plane) = panels(history, 3)
    ts, xs = history.ts, history.xs
    potential, recovery = history.coordinates[:2]
    traces.plot(ts, xs[:, :TRACES, 0], color="0.5", linewidth=0.6)[0].set_label("neurons")
    traces.plot(ts, history.mean[:, 0], color="C3", linewidth=1.8, label="mean")
    traces.margins(x=0, y=0.2)
    rows = xs[:, :ROWS, 0].T
    mesh = raster.pcolormesh(ts, range(len(rows)), rows, shading="nearest", cmap="magma")
    figure.colorbar(mesh, ax=raster).ax.set_title(plain(potential), fontsize="medium")
    plane.plot(xs[:, :TRACES, 0], xs[:, :TRACES, 1], color="0.7", linewidth=0.5)
    plane.scatter(*xs[-1, :, :2].T, s=6, linewidths=0, zorder=3, label=time_label(history, -1))
    return labelled(figure, ("t", potential), ("t", "neuron"), (potential, recovery))
