"""Distribution functions and quantiles of each coordinate, with equal or unequal weights."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv.measure.weights import Weights

# A narrower window of levels would be lost in the rounding of the summed weights.
_NARROWEST = 1e-9


def count_below(atoms: Tensor, weights: Weights | None, points: Tensor) -> Tensor:
    """N μ(−∞, x] for ``atoms`` ``(..., N, d)`` and ``points`` ``(..., n, d)``."""
    atoms = atoms if weights is None else torch.where(weights.kept, atoms, math.inf)
    rows, queries = (z.mT.clone(memory_format=torch.contiguous_format) for z in (atoms, points))
    ordered, order = rows.sort(-1)
    counts = torch.searchsorted(ordered, queries, right=True)
    if weights is None:
        return counts.mT
    sums = weights.density.mT.expand_as(rows).gather(-1, order).double().cumsum(-1)
    sums = torch.cat([0 * sums.narrow(-1, 0, 1), sums], -1)  # An undefined weight stays NaN.
    return sums.gather(-1, counts).mT


def quantiles(atoms: Tensor, levels: Sequence[float]) -> Tensor:
    """The quantiles ``(..., Q, d)``, by linear interpolation between order statistics."""
    ordered = atoms.sort(-2).values
    last = ordered.shape[-2] - 1
    rows = []
    for level in levels:
        rank = math.floor(level * last)
        below, above = ordered[..., rank, :], ordered[..., min(rank + 1, last), :]
        rows.append(below + (level * last - rank) * (above - below))
    # Sorting puts NaN last, where most levels would not notice it.
    return torch.where(ordered[..., last:, :].isnan(), math.nan, torch.stack(rows, -2))


def weighted_quantiles(atoms: Tensor, weights: Weights, levels: Sequence[float]) -> Tensor:
    """The means of the inverse distribution function over [q (1 − w), q (1 − w) + w].

    w is the smallest share of an atom. That gives `quantiles` of the kept atoms if their weights
    are equal, and of the repeated atoms if the weights are multiples of the smallest.
    """
    ordered, order = torch.where(weights.kept, atoms, 0).sort(-2)
    shares = weights.density.double()
    shares = shares / torch.where(weights.empty, 1, shares.sum(-2, keepdim=True))
    width = torch.where(shares > 0, shares, 1).amin(-2, keepdim=True).clamp(min=_NARROWEST)
    ends = shares.expand_as(atoms).gather(-2, order).cumsum(-2)
    edges = torch.cat([torch.zeros_like(ends.narrow(-2, 0, 1)), ends], -2)
    rows = []
    for level in levels:
        overlaps = (edges - level * (1 - width)).clamp(min=0).minimum(width).diff(dim=-2)
        total = torch.where(weights.empty, 1, overlaps.sum(-2, keepdim=True))
        terms = overlaps * torch.where((overlaps == 0) & ordered.isinf(), 0, ordered)
        rows.append(terms.sum(-2, keepdim=True) / total)
    return torch.cat(rows, -2).to(atoms.dtype)
