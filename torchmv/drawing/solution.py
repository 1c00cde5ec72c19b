"""The figure of a `Solution`: paths, observables and the final law."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from torchmv.arguments import integer
from torchmv.drawing.figures import plain
from torchmv.drawing.panels import Panel, Panels
from torchmv.drawing.particles import bounded, draw_cloud, draw_histogram, draw_paths

MAX_COORDINATES = 3
MAX_COMPONENTS = 8  # lines in the panel of one observable
SAMPLE = 5000  # particles in a quantile band or a scatter plot


def solution_panels(
    final: Tensor,
    time: float | None,
    saved: tuple[Tensor, Tensor] | None,
    observed: tuple[Tensor, Mapping[str, Tensor]],
    coordinates: Sequence[int] | None,
    replica: int,
) -> Panels:
    """The panels of one replica. `saved` and `observed` each begin with their times."""
    batch, dim = final.shape[:-2], final.shape[-1]
    flat = integer("replica", replica, 0, batch.numel() - 1)
    index: tuple[Any, ...] = tuple(map(int, np.unravel_index(flat, batch))) if batch else ()
    final, at_all_times = final.detach()[index], (slice(None), *index)
    # A run may have stopped before the first time at which it would have kept something.
    xs = saved[1].detach()[at_all_times] if saved and len(saved[0]) else None
    chosen = _moving(final, xs) if coordinates is None else _checked(coordinates, dim)
    panels: list[Panel] = []
    if saved and xs is not None:
        for k in chosen:
            draw = partial(_draw_paths, saved[0], xs[..., k], _name(k, dim), k == chosen[0])
            panels.append((f"paths of {_name(k, dim)}", draw))
    for name, values in observed[1].items():
        if values.numel():
            own = values[at_all_times] if values.shape[1 : 1 + len(batch)] == batch else values
            panels.append((f"observable {name!r}", partial(_draw_series, observed[0], own, name)))
    panels.append(("final law", partial(_draw_law, final, chosen[:2], time)))
    return Panels(panels, (6.0, 4.4) if len(panels) == 1 else (4.6, 3.6))


def _checked(coordinates: Sequence[int], dim: int) -> list[int]:
    given = coordinates if isinstance(coordinates, Iterable) else [coordinates]
    if not (chosen := [integer("a coordinate", k, 0, dim - 1) for k in given]):
        raise ValueError("coordinates is empty. Pass indices such as [0, 1], or None.")
    return chosen


def _moving(final: Tensor, xs: Tensor | None) -> list[int]:
    """The first coordinates that change over time, or simply the first if none is seen to."""
    every = range(final.shape[-1])
    moving = (k for k in every if xs is not None and (xs[..., k] != final[:, k]).any())
    return list(islice(moving, MAX_COORDINATES)) or list(every[:MAX_COORDINATES])


def _name(coordinate: int, dim: int) -> str:
    return "x" if dim == 1 else f"x[{coordinate}]"


def _array(values: Tensor) -> np.ndarray:
    array = values.detach().cpu().double().numpy()
    return np.where(np.isfinite(array), bounded(array), np.nan)


def _sample(count: int) -> Tensor:
    """Choose particles at random, because they may be sorted, and leave the global seed alone."""
    rows = np.random.default_rng(0).choice(count, min(count, SAMPLE), replace=False)
    return torch.from_numpy(rows)


def _draw_paths(ts: Tensor, xs: Tensor, name: str, legend: bool, axes: Axes) -> None:
    draw_paths(axes, _array(ts), _array(xs[:, _sample(xs.shape[1])]), _array(xs.mean(1)))
    axes.set(xlabel="t", ylabel=name)
    if legend:
        axes.margins(y=0.2)  # This leaves room for the legend.
        axes.legend(fontsize="small", ncols=2, columnspacing=1.0, loc="upper center")


def _draw_series(ts: Tensor, values: Tensor, name: str, axes: Axes) -> None:
    values = values.reshape(len(ts), -1)
    labels = [f"[{k}]" for k in range(min(values.shape[1], MAX_COMPONENTS))]
    count = values.shape[1]
    if values.is_complex():
        values, count = torch.view_as_real(values.resolve_conj()).flatten(1), 2 * count
        labels = [f"{part} {label}" for label in labels for part in ("Re", "Im")]
    for label, line in zip(labels, _array(values[:, :MAX_COMPONENTS]).T, strict=False):
        axes.plot(_array(ts), line, marker="o" if len(ts) <= 12 else "", markersize=4, label=label)
    if count > 1:
        title = f"first {MAX_COMPONENTS} of {count}" if count > MAX_COMPONENTS else None
        columns = 1 if count <= 4 else 2
        axes.legend(
            fontsize="small", title=title, title_fontsize="small", ncols=columns, loc="best"
        )
    axes.set(xlabel="t", ylabel=plain(name))
    axes.grid(True, alpha=0.3)


def _draw_law(final: Tensor, chosen: list[int], time: float | None, axes: Axes) -> None:
    count, dim = final.shape
    title = "final law" if time is None else f"law at t = {time:.4g}"
    if len(chosen) == 1:
        draw_histogram(axes, _array(final[:, chosen[0]]))
    else:
        draw_cloud(axes, _array(final[:, chosen][_sample(count)]))
        axes.set_ylabel(_name(chosen[1], dim))
        title += f" ({SAMPLE:,} of {count:,} particles)" if count > SAMPLE else ""
    axes.set_xlabel(_name(chosen[0], dim))
    axes.set_title(title, fontsize="medium")
