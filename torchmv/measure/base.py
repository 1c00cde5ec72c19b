"""The basic integrals against an empirical measure, on which all its other calls are built."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchmv.errors import ShapeError
from torchmv.measure.iterate import Iterate, with_own_pairs
from torchmv.measure.pairwise import Interactions
from torchmv.measure.values import Function, Kernel, at_atoms


class StructuredKernel(ABC):
    """A kernel whose structure lets `Measure.interact` avoid the N² pairs."""

    @abstractmethod
    def integrate(self, mu: "Measure", x: Tensor) -> Tensor:
        """∫ kernel(x, y) μ(dy) as ``(..., n, k)``, for points ``x`` of shape ``(..., n, d)``."""


class Measure:
    """The base class of `EmpiricalMeasure`.

    The methods up to `cdf` are for coefficients, and the rest for schemes and structured kernels.

    Args:
        shuffle: gives a permutation ``(..., N)`` of the atoms, for random batches.
        interactions: evaluates general kernels, and remembers their results for one step.
    """

    _iterate: Iterate | None = None

    def __init__(
        self,
        atoms: Tensor,
        *,
        shuffle: Callable[[], Tensor] | None = None,
        interactions: Interactions | None = None,
    ) -> None:
        if not isinstance(atoms, Tensor):
            raise TypeError(f"atoms must be a tensor, got {type(atoms).__name__}.")
        if atoms.ndim < 2 or atoms.shape[-2] == 0:
            raise ValueError(
                f"atoms must have shape (..., N, d) with N ≥ 1, got {tuple(atoms.shape)}."
            )
        self._atoms, self._read, self._shuffle = atoms, False, shuffle
        self._interactions = interactions or Interactions()

    @property
    def atoms(self) -> Tensor:
        """The particles, ``(..., N, d)``."""
        return self.local_atoms

    @property
    def size(self) -> int:
        """The number of atoms, N."""
        return self._atoms.shape[-2]

    def expect(self, f: Function) -> Tensor:
        """∫ f(y) μ(dy) as ``(..., 1, k)``, for ``f`` from ``(..., N, d)`` to ``(..., N, k)``."""
        atoms = self.local_atoms
        values = at_atoms("The function in mu.expect", f(atoms), atoms)
        return self._average(values, atoms.ndim - 2)

    def mean(self) -> Tensor:
        """The mean, ``(..., 1, d)``."""
        return self.expect(lambda y: y)

    def var(self) -> Tensor:
        """The variance of each coordinate (divided by N), ``(..., 1, d)``."""
        mean = self.mean()
        return self.expect(lambda y: (y - mean).square())

    def cov(self) -> Tensor:
        """The covariance (divided by N), ``(..., 1, d, d)``."""
        mean = self.mean()
        return self.expect(lambda y: (y - mean).unsqueeze(-1) * (y - mean).unsqueeze(-2))

    def interact(self, kernel: Kernel | StructuredKernel, x: Tensor) -> Tensor:
        """∫ kernel(x, y) μ(dy) as ``(..., n, k)``, for points ``x`` of shape ``(..., n, d)``.

        The kernel gets ``(..., n, 1, d)`` and ``(..., 1, N, d)``, tile by tile, and returns
        ``(..., n, N, k)``. Time is O(nN) and memory O(n + N), in the backward pass too. A
        `Separable` or `RandomBatch` kernel takes O(n + N) time.
        """
        self._read = True
        if isinstance(kernel, StructuredKernel):
            return kernel.integrate(self, x)
        if not callable(kernel):
            raise TypeError(f"Call mu.interact(kernel, x) with a function first, got {kernel!r}.")
        try:
            return self._pairwise(kernel, x)
        except RuntimeError as error:
            if self._atoms.ndim > 2 and "must match the size" in str(error):
                raise ShapeError(
                    f"Shapes clash inside a kernel: {error}. Its arguments have one dimension more "
                    "than the particles, so with replicas use mu.mean().unsqueeze(-2) there."
                ) from error
            raise

    def cdf(self, x: Tensor) -> Tensor:
        """μ(−∞, x] for each coordinate, in the shape ``(..., n, d)``. It costs a sort."""
        atoms = self.local_atoms
        if x.ndim < 2 or x.shape[-1] not in (1, atoms.shape[-1]):
            raise ShapeError(
                f"mu.cdf needs points of shape (..., n, {atoms.shape[-1]}), got {tuple(x.shape)}."
            )
        points = x.expand(*atoms.shape[:-2], -1, atoms.shape[-1])
        rows, queries = (z.mT.clone(memory_format=torch.contiguous_format) for z in (atoms, points))
        counts = torch.searchsorted(rows.sort(-1).values, queries, right=True).mT
        if (own := self.own_atoms(x)) is not None:
            old = atoms.narrow(-2, self._first_row, own.shape[-2])
            counts = counts - (old <= points).long() + (own <= points).long()
        return counts.to(atoms.dtype) / atoms.shape[-2]

    @property
    def local_atoms(self) -> Tensor:
        """The atoms that this process holds, which are all of them unless the run is sharded."""
        self._read = True
        return self._atoms

    @property
    def was_read(self) -> bool:
        """Whether any call has used the atoms."""
        return self._read

    @property
    def interactions(self) -> Interactions:
        """The evaluator of general kernels."""
        return self._interactions

    def shuffled(self) -> Tensor | None:
        """This step's permutation ``(..., N)`` of the atoms, or None if it has none."""
        return None if self._shuffle is None else self._shuffle()

    def maximum(self, values: Tensor) -> Tensor:
        """The largest of ``values`` ``(..., N, k)`` over the atoms, ``(..., 1, k)``."""
        return values.amax(-2, keepdim=True)

    def add_shards(self, partial: Tensor) -> Tensor:
        """Turn a sum over the local atoms into the sum over all atoms."""
        return partial

    def own_atoms(self, points: Tensor) -> Tensor | None:
        """In an implicit stage, the trial positions of the particles that ``points`` stand for."""
        iterate = self._iterate
        return iterate.y if iterate is not None and iterate.moves(points) else None

    def seen_from(self, iterate: Iterate) -> Self:
        """This measure in an implicit stage, where each particle's own atom moves with it."""
        seen: Self = copy.copy(self)
        seen._iterate = iterate
        return seen

    def moved(self, atoms: Tensor | None = None) -> Self:
        """A copy, at other ``atoms`` if given, with `was_read` reset and no random batches."""
        moved: Self = copy.copy(self)
        moved._atoms = self._atoms if atoms is None else atoms
        moved._read, moved._shuffle, moved._iterate = False, None, None
        return moved

    def _average(self, values: Tensor, dim: int) -> Tensor:
        """The mean over the atoms' dimension. A sharded measure makes it a collective."""
        return values.mean(dim, keepdim=True)

    def _pairwise(self, kernel: Kernel, x: Tensor) -> Tensor:
        """The mean of a general kernel over the atoms. A sharded measure visits every shard."""
        atoms = self._atoms
        if (own := self.own_atoms(x)) is None:
            return self._interactions.mean(kernel, x, atoms)
        first, end = self._first_row, self._first_row + own.shape[-2]
        before, after = atoms.narrow(-2, 0, first), atoms.narrow(-2, end, atoms.shape[-2] - end)
        renewed = torch.cat([before, own, after], -2)
        return self._interactions.mean(*with_own_pairs(kernel, x, renewed, first), atoms)

    @property
    def _first_row(self) -> int:
        """The index of the first atom that this process holds."""
        return 0
