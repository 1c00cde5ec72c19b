"""The empirical measure of a particle system whose atoms are spread over several processes."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.values import Kernel
from torchmv.noise.driver import System
from torchmv.parallel import collectives
from torchmv.parallel.shards import Shards


class ShardedMeasure(EmpiricalMeasure):
    """μ of all N particles, from this process's shard ``(..., n, d)`` of them.

    Every call is a collective. An expectation is one all-reduce. `atoms` gathers all N particles,
    once for each measure; general kernels, `cdf` and `quantile` build on it.
    """

    def __init__(self, atoms: Tensor, shards: Shards, **options: Any) -> None:
        super().__init__(atoms, **options)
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
        return self.add_shards(super()._average(values, dim) * share)

    def _pairwise(self, kernel: Kernel, x: Tensor) -> Tensor:
        # A kernel may call this measure once for each tile, and processes differ in their numbers
        # of tiles. So gather all atoms first, after which such calls need no collective.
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

    def moved(self, atoms: Tensor | None = None) -> Self:
        moved: Self = super().moved(atoms)
        if atoms is not None and atoms is not self._atoms:
            moved._all = None
        return moved

    def maximum(self, values: Tensor) -> Tensor:
        largest = super().maximum(values)
        if self._shards is None:
            return largest
        return super().maximum(collectives.stack(self._shards, largest))

    def add_shards(self, partial: Tensor) -> Tensor:
        return partial if self._shards is None else collectives.add(self._shards, partial)


def measure_of(shards: Shards, atoms: Tensor, **options: Any) -> EmpiricalMeasure:
    """The measure of the whole system, from the ``atoms`` that this process holds."""
    if shards.processes.group is None:
        return EmpiricalMeasure(atoms, **options)
    if atoms.shape[-2] != len(shards.rows):
        raise ValueError(
            f"In a sharded run a measure needs this process's {len(shards.rows)} particles, but "
            f"the stepper passed {atoms.shape[-2]}. Run this stepper in one process."
        )
    return ShardedMeasure(atoms, shards, **options)


def system_of(shards: Shards, x: Tensor, sizes: tuple[int, int]) -> System:
    """The system of which this process holds the particles ``x``; ``sizes`` is (m, m0)."""
    system = System((*x.shape[:-1], sizes[0]), sizes[1], x.dtype, x.device)
    if shards.processes.group is None:
        return system
    measure = functools.partial(measure_of, shards)
    return replace(system, offset=shards.rows.start, total=shards.total, measure=measure)
