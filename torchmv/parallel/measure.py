"""The empirical measure of a particle system whose atoms are spread over several processes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.kernels import Kernel
from torchmv.parallel import collectives
from torchmv.parallel.shards import Shards


class ShardedMeasure(EmpiricalMeasure):
    """μ of all N particles, from this process's shard ``(..., n, d)`` of them.

    Every call is a collective. An expectation is one all-reduce. `atoms` gathers all N particles,
    once for each measure; general kernels, `cdf` and `quantile` build on it.
    """

    def __init__(self, atoms: Tensor, shards: Shards) -> None:
        super().__init__(atoms)
        self._shards: Shards | None = shards  # None while `_atoms` holds all N
        self._all: Tensor | None = None
        self._rows = shards.rows

    @property
    def atoms(self) -> Tensor:
        held = super().atoms
        if self._shards is None:
            return held
        if self._all is None:
            self._all = collectives.join(self._shards, held)
        return self._all

    @property
    def size(self) -> int:
        return super().size if self._shards is None else self._shards.total

    @property
    def _first_row(self) -> int:
        return self._rows.start

    def cdf(self, x: Tensor) -> Tensor:
        with self._whole():
            return super().cdf(x)

    def _average(self, values: Tensor, dim: int) -> Tensor:
        share = self._atoms.shape[-2] / self.size
        return self._add_shards(super()._average(values, dim) * share)

    def _pairwise(self, kernel: Kernel, x: Tensor) -> Tensor:
        # A kernel may call this measure, once a tile, and processes have unequally many tiles.
        # So the measure is whole while the kernel runs, and such calls need no collective.
        with self._whole():
            return super()._pairwise(kernel, x)

    @contextmanager
    def _whole(self) -> Iterator[None]:
        held, shards = self._atoms, self._shards
        self._atoms, self._shards = self.atoms, None
        try:
            yield
        finally:
            self._atoms, self._shards = held, shards

    def _moved(self, atoms: Tensor) -> Self:
        moved = super()._moved(atoms)
        if atoms is not self._atoms:
            moved._all = None
        return moved

    def _maximum(self, values: Tensor) -> Tensor:
        largest = super()._maximum(values)
        if self._shards is None:
            return largest
        return super()._maximum(collectives.stack(self._shards, largest))

    def _add_shards(self, partial: Tensor) -> Tensor:
        return partial if self._shards is None else collectives.add(self._shards, partial)


def measure_of(shards: Shards, atoms: Tensor) -> EmpiricalMeasure:
    """The measure of the whole system, from the ``atoms`` that this process holds."""
    if shards.processes.group is None:
        return EmpiricalMeasure(atoms)
    if atoms.shape[-2] != len(shards.rows):
        raise ValueError(
            f"In a sharded run a measure needs this process's {len(shards.rows)} particles, but "
            f"the stepper passed {atoms.shape[-2]}. Run this stepper in one process."
        )
    return ShardedMeasure(atoms, shards)
