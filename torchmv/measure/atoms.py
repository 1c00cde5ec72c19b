"""The atoms and weights that a measure holds, as schemes, shards and kernels see them."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchmv import arguments
from torchmv.measure import stand_ins, surroundings
from torchmv.measure.iterate import Iterate, Twins
from torchmv.measure.pairwise import Interactions
from torchmv.measure.weights import Weights


class Atoms:
    """The state of a `Measure`, its reductions across processes, and its modified copies.

    Args:
        shuffle: gives a permutation ``(..., N)`` of the atoms, for random batches.
        interactions: evaluates general kernels, and remembers their results for one step.
        constant_coordinates: how many last coordinates do not count in the distances of
            `ShortRange` and `Convolution`. A run takes it from the model.
    """

    constant_coordinates = 0
    _iterate: Iterate | None = None
    _weights: Weights | None = None
    # This gives the particles at which a coefficient is evaluated, if they are not the atoms.
    _points: Callable[[], Tensor] | None = None
    _tracers = 0
    # In an implicit stage, this pairs each tracer with its particle's old atom.
    _twins: Twins | None = None
    # After `map`, this gives the atoms with a gradient also in the rows that are left out.
    _all_atoms: Callable[[], Tensor] | None = None
    _surroundings: surroundings.Surroundings | None = None
    # The time of the coefficient, how far this measure lies before it, and whether `map` made it.
    _time: Tensor | float | None = None
    _lag: Tensor | float | None = None
    _mapped = False

    def __init__(
        self,
        atoms: Tensor,
        *,
        shuffle: Callable[[], Tensor] | None = None,
        interactions: Interactions | None = None,
        constant_coordinates: int = 0,
    ) -> None:
        if not isinstance(atoms, Tensor):
            raise TypeError(f"atoms must be a tensor, got {type(atoms).__name__}.")
        if atoms.ndim < 2 or atoms.shape[-2] == 0:
            raise ValueError(
                f"atoms must have shape (..., N, d) with N ≥ 1, got {tuple(atoms.shape)}."
            )
        self._atoms, self._read, self._shuffle = atoms, False, shuffle
        self._interactions = interactions or Interactions()
        self._surroundings = surroundings.current.get()
        if constant_coordinates:
            self.constant_coordinates = arguments.integer(
                "constant_coordinates", constant_coordinates, 0, atoms.shape[-1] - 1
            )

    def __copy__(self) -> Self:
        """Every step copies its measure, and this is several times as fast as the default."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    @property
    def atoms(self) -> Tensor:
        """The particles, ``(..., N, d)``. After `where` or `weighted` they are still all there."""
        if self._all_atoms is not None:
            return self._all_atoms()
        # The past has a row for each of a coefficient's particles, also in a sharded run.
        return self.contents()[0] if self._lag is None else self.local_atoms

    @property
    def size(self) -> int:
        """The number of atoms, N."""
        return self.rows - self._tracers

    @property
    def rows(self) -> int:
        """The number of atoms in all processes, with the tracers of `with_tracers`."""
        return self._atoms.shape[-2]

    @property
    def first_row(self) -> int:
        """The index of the first atom that this process holds."""
        return 0

    @property
    def local_atoms(self) -> Tensor:
        """The atoms that this process holds, which are all of them unless the run is sharded."""
        self._read = True
        return self._atoms

    @property
    def weights(self) -> Weights | None:
        """The weights of the local atoms, or None if all weigh the same."""
        return self._weights

    @property
    def is_mapped(self) -> bool:
        """Whether `map` made the atoms, so that their coordinates are not the particles'."""
        return self._mapped

    @property
    def was_read(self) -> bool:
        """Whether any call has used the atoms."""
        return self._read

    @property
    def interactions(self) -> Interactions:
        """The evaluator of general kernels."""
        return self._interactions

    def contents(self) -> tuple[Tensor, Weights | None]:
        """The atoms and the weights of all processes."""
        if self._tracers:
            raise ValueError("It reads the atoms themselves, as mu.atoms and mu.quantile do.")
        with self.gathered():
            return self.local_atoms, self._weights

    def shuffled(self) -> Tensor | None:
        """This step's permutation ``(..., N)`` of the atoms, or None if it has none."""
        return None if self._shuffle is None else self._shuffle()

    def average(self, values: Tensor, dim: int) -> Tensor:
        """The plain mean over the atoms' dimension. A sharded measure makes it a collective."""
        return values.mean(dim, keepdim=True)

    def maximum(self, values: Tensor) -> Tensor:
        """The largest of ``values`` ``(..., N, k)`` over the atoms, ``(..., 1, k)``."""
        return values.amax(-2, keepdim=True)

    def bounds(self, values: Tensor, points: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The corners ``(..., 1, k)`` of a box around the kept atoms' ``values``, and ``points``.

        Tracers do not count among the atoms, and neither do points that are not finite.
        """
        self._interactions.boxes += points is not None
        kept = None if self._weights is None else self._weights.kept
        if kept is not None and self._tracers:
            kept = kept & (torch.arange(self.rows, device=kept.device) < self.size).unsqueeze(-1)

        def largest(values: Tensor, points: Tensor | None) -> Tensor:
            top = self.maximum(values if kept is None else torch.where(kept, values, -math.inf))
            if points is not None:
                top = top.maximum(self.maximum(points.nan_to_num(*[-math.inf] * 3)))
            return top if kept is None else torch.where(top == -math.inf, 0, top)

        points = None if points is values and kept is None else points
        return -largest(-values, None if points is None else -points), largest(values, points)

    def add_shards(self, partial: Tensor) -> Tensor:
        """Turn a sum over the local atoms into the sum over all atoms."""
        return partial

    def gathered(self) -> contextlib.AbstractContextManager[None]:
        """A block in which `local_atoms` and `weights` are those of all processes."""
        return contextlib.nullcontext()

    def own_atoms(self, points: Tensor) -> Tensor | None:
        """In an implicit stage, the trial positions of the particles that ``points`` stand for."""
        if self._twins is not None and self._twins.are_at(points):
            own = self._atoms
        elif self._iterate is not None and self._points is not None and self._iterate.moves(points):
            own = self._points()
        else:
            return None
        weights = self._weights
        return own if weights is None else stand_ins.replaced(own, self.own_rows(weights.kept))

    def own_columns(self) -> Tensor:
        """For each row of `own_atoms`, the index of the atom whose place it takes."""
        if self._twins is not None:
            return self._twins.columns
        assert self._iterate is not None
        held = self._iterate.y.shape[-2]
        return torch.arange(self.first_row, self.first_row + held, device=self._atoms.device)

    def own_rows(self, values: Tensor) -> Tensor:
        """The rows `own_columns` of ``values``, which belong to all atoms or to the local ones."""
        return (
            values.index_select(-2, self.own_columns()) if values.shape[-2] == self.rows else values
        )

    def prepare(self, t: Tensor | float, constant_coordinates: int) -> None:
        """Note the time and the constants of the coefficient that gets this measure next."""
        self._time, self.constant_coordinates = t, constant_coordinates

    def set_points(self, x: Tensor) -> None:
        """Note the particles at which a coefficient is evaluated next, for `gradient`."""
        self._points = None if x is self._atoms or x.shape != self._atoms.shape else lambda: x

    def seen_from(self, iterate: Iterate) -> Self:
        """This measure in an implicit stage, where each particle's own atom moves with it."""
        seen: Self = copy.copy(self)
        seen._iterate, seen._points = iterate, lambda: iterate.y
        return seen

    def moved(self, atoms: Tensor | None = None) -> Self:
        """A copy, at other ``atoms`` if given, with `was_read` reset and no random batches."""
        moved: Self = copy.copy(self)
        moved._atoms = self._atoms if atoms is None else atoms
        moved._read, moved._shuffle, moved._iterate, moved._points = False, None, None, None
        moved._all_atoms = self._all_atoms if atoms is None else None
        moved._twins = None
        return moved

    def with_weights(self, weights: Weights | None) -> Self:
        """A copy with other ``weights``."""
        derived: Self = copy.copy(self)
        derived._weights = weights
        return derived

    def with_tracers(self, points: Tensor, weights: Weights, twins: Twins | None = None) -> Self:
        """A copy with further atoms at ``points``, which ``weights`` make negligible.

        In an implicit stage a tracer and its particle's old atom are ``twins``, and must not
        interact. In a sum over pairs, each of them meets itself in the place of the other.
        """
        traced: Self = self.moved(torch.cat([self._atoms, points], -2))
        traced._weights, traced._tracers = weights, self._tracers + points.shape[-2]
        traced._twins = twins
        return traced
