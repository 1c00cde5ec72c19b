"""Eager PyTorch loops for a network, for particles on a mesh, and for attention."""

from collections.abc import Callable

import torch
from torch import Tensor

from benchmarks import structured
from benchmarks.peers.torch_loop import simulation
from benchmarks.problem import Problem, Runner
from benchmarks.structured import BINS

_CHUNK = {"cpu": 2**16, "cuda": 2**24}  # particles at once, whose temporaries stay in the cache


def _euler(problem: Problem, drift: Callable[[Tensor], Tensor]) -> Runner:
    return simulation(
        problem, lambda x, dW: x.add(drift(x), alpha=problem.dt).add_(dW, alpha=structured.NOISE)
    )


def network(problem: Problem) -> Runner:
    edges, weights = map(torch.from_numpy, structured.edges(problem.particles))
    rows, columns = edges.to(problem.device)
    weights = weights.to(problem.device, getattr(torch, problem.dtype))

    def drift(x):
        pulls = x.index_select(0, columns).sub_(x.index_select(0, rows)).sin_().mul_(weights)
        return torch.zeros_like(x).index_add_(0, rows, pulls)

    return _euler(problem, drift)


def _cloud_in_cell(x: Tensor) -> list[tuple[Tensor, Tensor]]:
    """The four nodes around each particle ``(n, 2)`` of the unit torus, and their weights."""
    position = x.T.contiguous().mul_(BINS)
    cell = position.floor()
    above = position.sub_(cell)
    low = cell.long().bitwise_and_(BINS - 1)  # The number of bins is a power of two.
    sides = (low, 1 - above), ((low + 1).bitwise_and_(BINS - 1), above)
    return [(j[1].add(i[0], alpha=BINS), u[0] * v[1]) for i, u in sides for j, v in sides]


def mesh(problem: Problem) -> Runner:
    """The kernel is transformed once, and the same weights spread the mass and read the force."""
    side = torch.arange(BINS, device=problem.device, dtype=getattr(torch, problem.dtype)) / BINS
    kernel = structured.attraction(torch.cartesian_prod(side, side)).T.reshape(2, BINS, BINS)
    spectrum = torch.fft.rfft2(kernel / problem.particles)

    def drift(x):
        chunks = [_cloud_in_cell(some) for some in x.view(-1, 2).split(_CHUNK[x.device.type])]
        masses = x.new_zeros(BINS**2)
        for corners in chunks:
            for nodes, weights in corners:
                masses.scatter_add_(0, nodes, weights)
        field = torch.fft.irfft2(spectrum * torch.fft.rfft2(masses.view(BINS, BINS))).flatten(1)
        return torch.cat([_read(field, corners) for corners in chunks]).flatten()

    return _euler(problem, drift)


def _read(field: Tensor, corners: list[tuple[Tensor, Tensor]]) -> Tensor:
    force = field.new_zeros(2, len(corners[0][0]))
    for nodes, weights in corners:
        force.addcmul_(field.gather(1, nodes.expand(2, -1)), weights)
    return force.T


def attention(problem: Problem) -> Runner:
    def drift(x):
        z = x.view(1, 1, -1, problem.dim)  # PyTorch fuses attention only in four dimensions.
        return torch.nn.functional.scaled_dot_product_attention(z, z, z, scale=1.0).flatten() - x

    return _euler(problem, drift)
