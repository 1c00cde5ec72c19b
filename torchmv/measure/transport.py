"""Optimal couplings in several dimensions, by the network simplex of POT."""

import math
from typing import Any

import torch
from torch import Tensor

from torchmv.measure.distance import power_sum_root


# A custom operator runs on each call of a traced graph. Plain code would be traced as a constant.
@torch.library.custom_op("torchmv::transport_plan", mutates_args=())
def transport_plan(x: Tensor, y: Tensor, p: float) -> Tensor:
    """Return rows (i, j, N M π_ij) for the at most N + M − 1 joined pairs: (..., N + M − 1, 3)."""
    sources, targets = (z.cpu().double().reshape(-1, *z.shape[-2:]) for z in (x, y))
    plans = _allocate_plan(sources, targets, p)
    for plan, source, target in zip(plans, sources, targets, strict=True):
        pairs = _network_simplex(source, target, p)
        plan[: len(pairs)] = pairs
        plan[len(pairs) :] = pairs[0] * torch.tensor([1, 1, 0], device="cpu")
    return plans.reshape(*x.shape[:-2], *plans.shape[-2:]).to(x.device)


@transport_plan.register_fake
def _allocate_plan(x: Tensor, y: Tensor, p: float) -> Tensor:
    return x.new_empty(*x.shape[:-2], x.shape[-2] + y.shape[-2] - 1, 3, dtype=torch.int64)


@transport_plan.register_vmap
def _batch_plan(
    info: Any, dims: tuple[int | None, ...], x: Tensor, y: Tensor, p: float
) -> tuple[Tensor, int]:
    x, y = (
        z.expand(info.batch_size, *z.shape) if dim is None else z.movedim(dim, 0)
        for z, dim in zip((x, y), dims[:2], strict=True)
    )
    return transport_plan(x, y, p), 0


def _network_simplex(x: Tensor, y: Tensor, p: float) -> Tensor:
    lengths = _lengths(x, y)
    n, m = lengths.shape
    unit = math.gcd(n, m)  # Integer masses keep the flow exact.
    supply, demand = lengths.new_full((n,), m // unit), lengths.new_full((m,), n // unit)
    cap = lengths.max().clamp_min(torch.finfo(lengths.dtype).tiny)
    while True:
        cost = (lengths / cap).clamp_max(1) ** p
        counts = _solve(supply, demand, cost)[0].round().long()
        i, j = counts.nonzero(as_tuple=True)
        # The solver resolves costs only relative to the largest. No optimal plan has a pair that
        # costs more than this whole plan, so capping such pairs makes a second solve more precise.
        needed = power_sum_root(lengths[i, j], 2 * counts[i, j], p)
        if needed == 0 or (needed / cap) ** p > 1e-3:
            return torch.stack([i, j, unit * counts[i, j]], -1)
        cap = needed


@torch.library.custom_op("torchmv::weighted_plan", mutates_args=())
def weighted_plan(atoms: Tensor, n: int, p: float) -> Tensor:
    """Return an optimal coupling of the first `n` of the `atoms` (..., N + M, d + 1) and the rest.

    An atom's last coordinate is its share. The rows of the result (..., N + M, 4) hold a pair's
    i, j and π_ij, and then the dual potential of the row's atom, divided by the optimal cost.
    """
    systems = atoms.cpu().double().reshape(-1, *atoms.shape[-2:])
    plans = _allocate_weighted_plan(systems, n, p).zero_()
    for plan, system in zip(plans, systems, strict=True):
        points, shares = system[:, :-1], system[:, -1].contiguous()
        if shares.isnan().any():
            plan[:, 2] = math.nan
            continue
        kept = (shares > 0).nonzero().squeeze(-1)
        rows, columns = kept[kept < n], kept[kept >= n]
        lengths = _lengths(points[rows], points[columns])
        flow, cost, potentials = _real_flow(shares[rows], shares[columns], lengths, p)
        i, j = flow.nonzero(as_tuple=True)
        plan[:, 0], plan[:, 1] = rows[i[0]], columns[j[0]] - n
        plan[: len(i), :3] = torch.stack([rows[i], columns[j] - n, flow[i, j]], -1)
        if (total := (flow * cost)[i, j].sum()) > 0:
            plan[kept, 3] = potentials / total
    return plans.reshape(*atoms.shape[:-1], 4).to(atoms.device)


@weighted_plan.register_fake
def _allocate_weighted_plan(atoms: Tensor, n: int, p: float) -> Tensor:
    return atoms.new_empty(*atoms.shape[:-1], 4, dtype=torch.float64)


@weighted_plan.register_vmap
def _batch_weighted_plan(
    info: Any, dims: tuple[int, ...], atoms: Tensor, n: int, p: float
) -> tuple[Tensor, int]:
    return weighted_plan(atoms.movedim(dims[0], 0), n, p), 0


def _real_flow(
    supply: Tensor, demand: Tensor, lengths: Tensor, p: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return an optimal flow between real masses, the scaled costs, and their potentials.

    The solver resolves costs only relative to the largest. So it solves again with the costs capped
    well above those in use, and keeps that flow if it needs no capped pair.
    """
    cap, best = lengths.max().clamp_min(torch.finfo(lengths.dtype).tiny), None
    while True:
        cost = (lengths / cap).clamp_max(1) ** p
        flow, potentials = _solve(supply, demand, cost)
        # What is left of a share after rounding would count in a distance near 0.
        flow = flow.where(flow > 16 * torch.finfo(flow.dtype).eps, 0)
        longest = lengths[flow > 0].max()
        if best is not None and longest > cap:
            return best
        best, needed = (flow, cost, potentials), longest * sum(flow.shape) ** (1 / p)
        if longest == 0 or (needed / cap) ** p > 0.1:
            return best
        cap = needed


def _lengths(x: Tensor, y: Tensor) -> Tensor:
    lengths = torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    if not lengths.isfinite().all():
        raise ValueError("the Wasserstein distance needs finite particles; got NaN or inf.")
    return lengths


def _solve(supply: Tensor, demand: Tensor, cost: Tensor) -> tuple[Tensor, Tensor]:
    """Return an optimal flow, and the dual potentials of the sources and then of the targets."""
    try:
        import ot
    except ImportError as error:
        raise ImportError(
            "the Wasserstein distance in more than one dimension needs POT; install torchmv's "
            "extra `ot`, or run `pip install POT`."
        ) from error
    flow, log = ot.emd(supply.numpy(), demand.numpy(), cost.numpy(), 2**31 - 1, log=True)
    if log["warning"] is not None:
        raise RuntimeError(f"POT found no optimal coupling: {log['warning']}")
    return torch.from_numpy(flow), torch.cat([torch.from_numpy(log[key]) for key in "uv"])
