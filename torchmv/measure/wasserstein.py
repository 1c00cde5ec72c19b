"""The Wasserstein distance between two empirical measures."""

import torch
from torch import Tensor

from torchmv.arguments import finite
from torchmv.measure import guard
from torchmv.measure.base import Measure
from torchmv.measure.distance import distance, power_sum_root
from torchmv.measure.transport import transport_plan, weighted_plan
from torchmv.measure.weights import Weights
from torchmv.memory import require

# This covers the cost matrix, its copies, the plan and the arrays of the network simplex.
_BYTES_PER_PAIR = 64
# Two sums of shares that differ by less are taken to be equal.
_ROUNDING = 16 * torch.finfo(torch.float64).eps


def wasserstein(mu: Measure | Tensor, nu: Measure | Tensor, p: float = 2) -> Tensor:
    """Return W_p(μ, ν) = (min over couplings π of ∫ |x − y|^p dπ)^(1/p), one per replica.

    `mu` and `nu` are empirical measures or their particles, (..., N, d) and (..., M, d). Leading
    dimensions broadcast. The result is exact. It is differentiable in both sets of particles
    along an optimal coupling, with gradient 0 where the measures coincide, and in the weights of a
    measure from `where` or `weighted`.

    For d = 1 it sorts: O((N + M) log(N + M)). For d > 1 it runs the network simplex of POT (the
    extra `ot`) on the CPU, replica by replica: O(N M) memory and up to cubic time.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.wasserstein(torch.tensor([[0.0], [1.0]]), torch.tensor([[3.0], [2.0]]), p=1)
        tensor(2.)
    """
    (x, first), (y, second) = _contents(mu, "mu"), _contents(nu, "nu")
    p = finite("p", p, minimum=1)
    if x.dtype != y.dtype or x.device != y.device:
        raise TypeError(
            f"mu is {x.dtype} on {x.device} but nu is {y.dtype} on {y.device}; convert one with "
            ".to()."
        )
    replicas = zip(x.shape[-3::-1], y.shape[-3::-1], strict=False)
    if x.shape[-1] != y.shape[-1] or any(a != b and 1 not in (a, b) for a, b in replicas):
        raise ValueError(
            "mu and nu must have shapes (..., N, d) and (..., M, d) with the same d and leading "
            f"dimensions that broadcast; got {tuple(x.shape)} and {tuple(y.shape)}."
        )
    (n, d), m = x.shape[-2:], y.shape[-2]
    if d > 1:
        what = f"the transport problem between {n} and {m} particles"
        advice = "Use a subsample, or compare one coordinate at a time."
        require(_BYTES_PER_PAIR * n * m, what, advice)
    if first is None and second is None:
        if d > 1:
            return power_sum_root(*_optimal_coupling(x, y, p), p)
        return power_sum_root(*_monotone_coupling(x.squeeze(-1), y.squeeze(-1)), p)
    (x, a), (y, b) = _with_shares(x, first, "mu"), _with_shares(y, second, "nu")
    if d > 1:
        return _weighted_distance(x, y, a, b, p)
    return power_sum_root(*_weighted_monotone_coupling(x, y, a, b), p)


def _with_shares(x: Tensor, weights: Weights | None, name: str) -> tuple[Tensor, Tensor]:
    """Return the atoms, with 0 for those left out, and their shares (..., N, 1) in float64."""
    if weights is None:
        return x, torch.full_like(x[..., :1], 1 / x.shape[-2], dtype=torch.float64)
    if guard.can_raise(x) and guard.holds_anywhere(weights.empty):
        raise guard.NoWeightError(
            f"{name} has no atoms, so it has no Wasserstein distance. Check that {name}.mass > 0."
        )
    density = weights.density.double()
    return torch.where(weights.kept, x, 0), density / density.sum(-2, keepdim=True)


def _contents(measure: Measure | Tensor, name: str) -> tuple[Tensor, Weights | None]:
    x, weights = (
        measure.contents()
        if isinstance(measure, Measure)
        else (getattr(measure, "atoms", measure), None)
    )
    if not isinstance(x, Tensor) or not x.is_floating_point():
        raise TypeError(
            f"{name} must be an EmpiricalMeasure or a floating-point tensor; got "
            f"{x.dtype if isinstance(x, Tensor) else type(x).__name__}."
        )
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise ValueError(
            f"{name} must hold particles of shape (..., N, d) with N, d ≥ 1; got {tuple(x.shape)}. "
            "For samples in one dimension, pass samples[:, None]."
        )
    return x, weights


def _monotone_coupling(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor | float]:
    """Return the gaps between two quantile functions, and the lengths over which they hold."""
    n, m = x.shape[-1], y.shape[-1]
    x, y = x.sort(-1).values, y.sort(-1).values
    if n == m:
        return x - y, 1 / n
    # The levels at which either function jumps, as exact multiples of 1 / (n m).
    jumps = [torch.arange(1, a + 1, device=x.device) * b for a, b in ((n, m), (m, n))]
    ends = torch.cat(jumps).sort().values
    lengths = ends.diff(prepend=ends.new_zeros(1))
    gaps = x.index_select(-1, (ends - 1) // m) - y.index_select(-1, (ends - 1) // n)
    return gaps, lengths.to(x.dtype) / (n * m)


def _weighted_monotone_coupling(
    x: Tensor, y: Tensor, a: Tensor, b: Tensor
) -> tuple[Tensor, Tensor]:
    """Like `_monotone_coupling`, for atoms with the shares `a` and `b`."""
    x, y, a, b = (z.expand(*_replicas(x, y), -1, -1).squeeze(-1) for z in (x, y, a, b))
    (x, first), (y, second) = x.sort(-1), y.sort(-1)
    jumps = [a.gather(-1, first).cumsum(-1), b.gather(-1, second).cumsum(-1)]
    jumps = [levels / levels[..., -1:] for levels in jumps]
    ends, order = torch.cat(jumps, -1).sort(-1)
    lengths = ends.diff(dim=-1, prepend=torch.zeros_like(ends[..., :1]))
    # Each function is at the atom after those whose jumps have come before.
    of_first = (order < x.shape[-1]).long()
    i, j = ((z.cumsum(-1) - z) for z in (of_first, 1 - of_first))
    i, j = i.clamp(max=x.shape[-1] - 1), j.clamp(max=y.shape[-1] - 1)
    negligible = lengths <= _ROUNDING
    gaps = torch.where(negligible, 0, x.gather(-1, i) - y.gather(-1, j))
    return gaps, torch.where(negligible, 0, lengths).to(x.dtype)


def _optimal_coupling(x: Tensor, y: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """Return the distances and masses of the pairs that an optimal coupling joins."""
    x, y = (z.expand(*_replicas(x, y), -1, -1) for z in (x, y))
    source, target, count = transport_plan(x.detach(), y.detach(), p).unbind(-1)
    return _gaps(x, y, source, target), count.to(x.dtype) / (x.shape[-2] * y.shape[-2])


def _weighted_distance(x: Tensor, y: Tensor, a: Tensor, b: Tensor, p: float) -> Tensor:
    """Return W_p for d > 1. Its derivative in the shares comes from the dual potentials."""
    x, y, a, b = (z.expand(*_replicas(x, y), -1, -1) for z in (x, y, a, b))
    shares, fixed = torch.cat([a, b], -2), torch.ops.aten.detach
    plan = weighted_plan(fixed(torch.cat([torch.cat([x, y], -2), shares], -1)), x.shape[-2], p)
    source, target, flow, potential = plan.unbind(-1)
    value = power_sum_root(_gaps(x, y, source.long(), target.long()), flow.to(x.dtype), p)
    change = (potential * (shares - fixed(shares)).squeeze(-1)).sum(-1)
    return value * (1 + change.to(x.dtype)) ** (1 / p)


def _gaps(x: Tensor, y: Tensor, source: Tensor, target: Tensor) -> Tensor:
    shape = (*source.shape, x.shape[-1])
    source, target = (index.unsqueeze(-1).expand(shape) for index in (source, target))
    return distance(x.gather(-2, source), y.gather(-2, target)).squeeze(-1)


def _replicas(x: Tensor, y: Tensor) -> torch.Size:
    return torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
