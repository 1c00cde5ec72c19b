"""The empirical measure of a particle system whose atoms are spread over several processes."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.driver import System
from torchmv.parallel import collectives
from torchmv.parallel.shards import Shards


class ShardedMeasure(EmpiricalMeasure):
    """μ of all N particles, from this process's shard ``(..., n, d)`` of them.

    Every call is a collective. An expectation is one all-reduce. `atoms` gathers all N particles,
    once for each measure; general kernels, `cdf`, `quantile` and `gradient` build on it.
    """

    def __init__(self, atoms: Tensor, shards: Shards, **options: Any) -> None:
        super().__init__(atoms, **options)
        self._shards: Shards | None = shards  # None while `_atoms` holds all N
        self._all: Tensor | None = None
        self._first = shards.rows.start
        # This has an item while a kernel runs. Copies and derived measures share it.
        self._in_kernel: list[bool] = []

    @property
    def rows(self) -> int:
        return super().rows if self._shards is None else self._shards.total

    @property
    def first_row(self) -> int:
        return self._first

    def average(self, values: Tensor, dim: int) -> Tensor:
        share = self._atoms.shape[-2] / self.rows
        return self.add_shards(super().average(values, dim) * share)

    @contextmanager
    def gathered(self) -> Iterator[None]:
        if self._shards is None:
            yield
            return
        held = self._atoms, self._weights, self._shards
        if self._all is None:
            self._all = collectives.join(self._reachable_shards(), self._atoms)
        atoms, weights = self._all, self._weights
        if weights is not None:
            weights = weights.rearranged(lambda z: collectives.join(self._reachable_shards(), z))
        self._atoms, self._weights, self._shards = atoms, weights, None
        self._in_kernel.append(True)
        try:
            yield
        finally:
            self._in_kernel.pop()
            self._atoms, self._weights, self._shards = held

    def moved(self, atoms: Tensor | None = None) -> Self:
        moved: Self = super().moved(atoms)
        if atoms is not None and atoms is not self._atoms:
            moved._all = None
        return moved

    def maximum(self, values: Tensor) -> Tensor:
        largest = super().maximum(values)
        if self._shards is None:
            return largest
        return super().maximum(collectives.stack(self._reachable_shards(), largest))

    def add_shards(self, partial: Tensor) -> Tensor:
        if self._shards is None:
            return partial
        return collectives.add(self._reachable_shards(), partial)

    def _reachable_shards(self) -> Shards:
        """The shards, for a collective. Processes call a kernel unequally often, and would hang."""
        assert self._shards is not None
        if self._in_kernel:
            raise ValueError(
                "In a sharded run, a kernel can call only the measure that integrates it, and not "
                "another made by where, weighted or map. Compute that value before mu.interact."
            )
        return self._shards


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


def system_of(shards: Shards, x: Tensor, sizes: tuple[int, int], constant: int = 0) -> System:
    """The system of which this process holds the particles ``x``.

    ``sizes`` is (m, m0), and ``constant`` the number of constant coordinates.
    """
    system = System((*x.shape[:-1], sizes[0]), sizes[1], x.dtype, x.device)
    measure = functools.partial(measure_of, shards, constant_coordinates=constant)
    if shards.processes.group is None:
        return replace(system, measure=measure) if constant else system
    return replace(system, offset=shards.rows.start, total=shards.total, measure=measure)
