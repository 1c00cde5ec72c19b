"""The choice of the few particles on which a model is tried.

A coefficient may treat a small population in its own way, so the sample must hold its members.
"""

import torch
from torch import Tensor

from torchmv import _torch

_MAX_POPULATIONS = 7
_MAX_LABELS = 16
_MAX_EXTREMES = 8
# So many rows show which coordinates are labels, and what the others' usual range is.
_SURVEYED_ROWS = 64


def sample_rows(x0: Tensor, constant: int, count: int) -> tuple[Tensor, int]:
    """The numbers of ``count`` rows of ``x0``, and how many of the first are there for a reason.

    Those hold two members of each of the rarest populations, and the farthest outliers. The others
    are the first rows or, if there are ``constant`` coordinates, widely spread ones.
    """
    particles = x0.shape[-2]
    readable = _torch.has_values(x0) and not _torch.is_transformed(x0)
    special = _special_rows(x0.flatten(0, -2), constant) if readable and particles > 5 else []
    special = list(dict.fromkeys(row % particles for row in special))
    usual = _spread(count, particles) if constant and particles > count else range(count)
    rows = [*special, *(row % particles for row in usual if row not in special)]
    return torch.tensor(rows[:count], device=x0.device), len(special)


def _spread(count: int, size: int) -> list[int]:
    """Rows all over ``size``. Neighbours differ in parity, since populations may alternate."""
    return [(int(k * 0.6180339887498949 % 1 * size) // 2 * 2 + k % 2) % size for k in range(count)]


def _special_rows(x: Tensor, constant: int) -> list[int]:
    """Those of the rows ``x`` of all replicas that a random sample would likely miss."""
    survey = x[_spread(_SURVEYED_ROWS, len(x))] if len(x) > _SURVEYED_ROWS else x
    survey = survey.sort(0).values
    low = x.amin(0)
    high = x.amax(0)
    varies = low < high
    values = 1 + (survey.diff(dim=0) != 0).sum(0)
    labels = (varies & (2 * values <= len(survey))).nonzero().flatten().tolist()
    members = _members(x, labels[-_MAX_LABELS:], low, high) if labels else []
    # An extreme is ranked by its distance from the median, in units of the quartiles' distance.
    lower, median, upper = (survey[len(survey) * k // 4] for k in (1, 2, 3))
    distances = torch.stack([median - low, high - median], -1) / (upper - lower).unsqueeze(-1)
    distances = distances.nan_to_num(0).flatten()
    count = min(4 + 2 * constant, _MAX_EXTREMES, len(distances))
    farthest = distances.topk(count)
    extremes = [divmod(k, 2) for k in farthest.indices[farthest.values > 0].tolist()]
    return members + [int(x[:, k].argmax() if top else x[:, k].argmin()) for k, top in extremes]


def _members(x: Tensor, labels: list[int], low: Tensor, high: Tensor) -> list[int]:
    """The first and the last row of each of the rarest combinations of the ``labels``."""
    keys = torch.zeros_like(x[:, 0], dtype=torch.float64)
    for k in labels:  # An irrational base keeps the combinations apart.
        keys = keys * torch.pi + (x[:, k] - low[k]) / (high[k] - low[k])
    populations, sizes = keys.unique(return_counts=True)
    rows: list[int] = []
    for key in populations[sizes.argsort(stable=True)[:_MAX_POPULATIONS]]:
        rows += (keys == key).nonzero()[[0, -1], 0].tolist()
    return rows
