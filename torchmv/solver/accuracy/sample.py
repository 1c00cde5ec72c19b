"""A few particles of a state, at which a model is cheap to evaluate against the whole measure."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.parallel.shards import Shards, padded

# A sample has this many evenly spread particles. Up to four times as many are all taken.
_SPREAD = 64
_FEWEST_REPLICAS = 8
# Extremes are found in a table of this width, since `amax` is much faster than `argmax`.
_WIDTH = 32
# A sharded system of more numbers is thinned, but keeps at least so many particles.
_MOST_GATHERED, _FEWEST_GATHERED = 2**20, 2**12


@dataclass(frozen=True, eq=False)
class Sample:
    """The ``atoms`` of some replicas at time ``t``, and the ``rows`` chosen in each, or all."""

    t: Tensor
    atoms: Tensor
    rows: Tensor | None = None

    @property
    def x(self) -> Tensor:
        return self.atoms if self.rows is None else self.atoms.index_select(-2, self.rows)

    def smaller(self, extremes: bool) -> Sample:
        """Evenly spread particles and, with ``extremes``, the outermost in each coordinate.

        It is this sample itself if that is small already.
        """
        atoms, (particles, d) = self.atoms, self.atoms.shape[-2:]
        replicas, rows = atoms.shape[:-2].numel(), None
        kept = max(_FEWEST_REPLICAS, 4 * _SPREAD // particles)
        if particles <= 4 * _SPREAD and replicas <= 4 * kept:
            return self
        outermost = _outermost(atoms.reshape(-1, d)) if extremes else []
        if replicas > 4 * kept:
            chosen = {*spread(kept, replicas), *(k // particles for k in outermost)}
            atoms = atoms.reshape(-1, particles, d).index_select(0, _index(chosen, atoms))
            atoms = atoms.view(*[1] * (self.atoms.ndim - 3), *atoms.shape)
        if particles > 4 * _SPREAD:
            rows = _index({*spread(_SPREAD, particles), *(k % particles for k in outermost)}, atoms)
        return Sample(self.t, atoms, rows)


@functools.lru_cache(maxsize=64)
def spread(count: int, size: int) -> tuple[int, ...]:
    """``count`` indices below ``size`` that cover it evenly, but without a period."""
    return tuple(int(k * 0.6180339887498949 % 1 * size) for k in range(1, count + 1))


def _index(indices: set[int], like: Tensor) -> Tensor:
    return torch.tensor(sorted(indices), device=like.device)


def _outermost(points: Tensor) -> list[int]:
    """Indices of ``points`` ``(n, d)`` that include each coordinate's largest and smallest."""
    count, d = points.shape
    whole = count - count % _WIDTH
    table, found = points[:whole].view(-1, _WIDTH, d), list(range(whole, count))
    for columns, find in ((table.amax(0), torch.argmax), (table.amin(0), torch.argmin)):
        for k, column in enumerate(find(columns, 0).tolist()):
            found.append(int(find(table[:, column, k])) * _WIDTH + column)
    return found


def measure(atoms: Tensor) -> EmpiricalMeasure:
    """The measure of ``atoms``, whose random batches draw nothing from the run's path."""

    def shuffle() -> Tensor:
        generator = torch.Generator().manual_seed(0)
        order = torch.randperm(atoms.shape[-2], generator=generator, device="cpu")
        return order.to(atoms.device).expand(atoms.shape[:-1])

    return EmpiricalMeasure(atoms, shuffle=shuffle)


def gathered(shards: Shards, x: Tensor) -> Tensor:
    """The particles of all processes, or every k-th of a large system, by one collective."""
    if shards.processes.group is None:
        return x
    numbers = x.numel() // x.shape[-2] * shards.total
    stride = max(1, min(math.ceil(numbers / _MOST_GATHERED), shards.total // _FEWEST_GATHERED))
    counts = [math.ceil(count / stride) for count in shards.counts]
    parts = shards.processes.stack(padded(x.movedim(-2, 0)[::stride], max(counts)))
    rows = torch.cat([part[:count] for part, count in zip(parts, counts, strict=True)])
    return rows.movedim(0, -2).contiguous()
