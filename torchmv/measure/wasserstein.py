"""The Wasserstein distance between two empirical measures."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmv.arguments import finite
from torchmv.measure.base import Measure
from torchmv.measure.distance import distance, power_sum_root
from torchmv.memory import require

# This covers the cost matrix, its copies, the plan and the arrays of the network simplex.
_BYTES_PER_PAIR = 64


def wasserstein(mu: Measure | Tensor, nu: Measure | Tensor, p: float = 2) -> Tensor:
    """Return W_p(μ, ν) = (min over couplings π of ∫ |x − y|^p dπ)^(1/p), one per replica.

    `mu` and `nu` are empirical measures or their particles, (..., N, d) and (..., M, d). Leading
    dimensions broadcast. The result is exact. It is differentiable in both sets of particles
    along an optimal coupling, with gradient 0 where the measures coincide.

    For d = 1 it sorts: O((N + M) log(N + M)). For d > 1 it runs the network simplex of POT (the
    extra `ot`) on the CPU, replica by replica: O(N M) memory and up to cubic time.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.wasserstein(torch.tensor([[0.0], [1.0]]), torch.tensor([[3.0], [2.0]]), p=1)
        tensor(2.)
    """
    x, y = _particles(mu, "mu"), _particles(nu, "nu")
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
    if x.shape[-1] == 1:
        gaps, mass = _monotone_coupling(x.squeeze(-1), y.squeeze(-1))
    else:
        gaps, mass = _optimal_coupling(x, y, p)
    return power_sum_root(gaps, mass, p)


def _particles(measure: Measure | Tensor, name: str) -> Tensor:
    x = getattr(measure, "atoms", measure)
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
    return x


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


def _optimal_coupling(x: Tensor, y: Tensor, p: float) -> tuple[Tensor, Tensor]:
    """Return the distances and masses of the pairs that an optimal coupling joins."""
    n, m = x.shape[-2], y.shape[-2]
    what = f"the transport problem between {n} and {m} particles"
    require(_BYTES_PER_PAIR * n * m, what, "Use a subsample, or compare one coordinate at a time.")
    replicas = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    x, y = x.expand(*replicas, -1, -1), y.expand(*replicas, -1, -1)
    source, target, count = _transport_plan(x.detach(), y.detach(), p).unbind(-1)
    shape = (*source.shape, x.shape[-1])
    source, target = (index.unsqueeze(-1).expand(shape) for index in (source, target))
    gaps = distance(x.gather(-2, source), y.gather(-2, target))
    return gaps.squeeze(-1), count.to(x.dtype) / (n * m)


# A custom operator runs on each call of a traced graph. Plain code would be traced as a constant.
@torch.library.custom_op("torchmv::transport_plan", mutates_args=())
def _transport_plan(x: Tensor, y: Tensor, p: float) -> Tensor:
    """Return rows (i, j, N M π_ij) for the at most N + M − 1 joined pairs: (..., N + M − 1, 3)."""
    sources, targets = (z.cpu().double().reshape(-1, *z.shape[-2:]) for z in (x, y))
    plans = _allocate_plan(sources, targets, p)
    for plan, source, target in zip(plans, sources, targets, strict=True):
        pairs = _network_simplex(source, target, p)
        plan[: len(pairs)] = pairs
        plan[len(pairs) :] = pairs[0] * torch.tensor([1, 1, 0], device="cpu")
    return plans.reshape(*x.shape[:-2], *plans.shape[-2:]).to(x.device)


@_transport_plan.register_fake
def _allocate_plan(x: Tensor, y: Tensor, p: float) -> Tensor:
    return x.new_empty(*x.shape[:-2], x.shape[-2] + y.shape[-2] - 1, 3, dtype=torch.int64)


@_transport_plan.register_vmap
def _batch_plan(
    info: Any, dims: tuple[int | None, ...], x: Tensor, y: Tensor, p: float
) -> tuple[Tensor, int]:
    x, y = (
        z.expand(info.batch_size, *z.shape) if dim is None else z.movedim(dim, 0)
        for z, dim in zip((x, y), dims[:2], strict=True)
    )
    return _transport_plan(x, y, p), 0


def _network_simplex(x: Tensor, y: Tensor, p: float) -> Tensor:
    try:
        import ot
    except ImportError as error:
        raise ImportError(
            "the Wasserstein distance in more than one dimension needs POT; install torchmv's "
            "extra `ot`, or run `pip install POT`."
        ) from error
    lengths = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    if not lengths.isfinite().all():
        raise ValueError("the Wasserstein distance needs finite particles; got NaN or inf.")
    n, m = lengths.shape
    unit = math.gcd(n, m)  # Integer masses keep the flow exact.
    supply, demand = lengths.new_full((n,), m // unit), lengths.new_full((m,), n // unit)
    cap = lengths.max().clamp_min(torch.finfo(lengths.dtype).tiny)
    while True:
        cost = (lengths / cap).clamp_max(1) ** p
        flow, log = ot.emd(supply.numpy(), demand.numpy(), cost.numpy(), 2**31 - 1, log=True)
        if log["warning"] is not None:
            raise RuntimeError(f"POT found no optimal coupling: {log['warning']}")
        counts = torch.from_numpy(flow).round().long()
        i, j = counts.nonzero(as_tuple=True)
        # The solver resolves costs only relative to the largest. No optimal plan has a pair that
        # costs more than this whole plan, so capping such pairs makes a second solve more precise.
        needed = power_sum_root(lengths[i, j], 2 * counts[i, j], p)
        if needed == 0 or (needed / cap) ** p > 1e-3:
            return torch.stack([i, j, unit * counts[i, j]], -1)
        cap = needed
