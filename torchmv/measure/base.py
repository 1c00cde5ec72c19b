"""The basic integrals against an empirical measure, on which all its other calls are built."""

import contextlib
import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.errors import ShapeError
from torchmv.measure import guard, stand_ins, surroundings
from torchmv.measure.iterate import Iterate, with_own_pairs
from torchmv.measure.pairwise import Interactions
from torchmv.measure.ranks import count_below
from torchmv.measure.values import Function, Kernel, at_atoms, shape_or_type, widened
from torchmv.measure.weighted_sums import SoftmaxKernel, WeightedKernel
from torchmv.measure.weights import Weights, scaled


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
    _twins: Tensor | None = None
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

    def expect(self, f: Function) -> Tensor:
        """∫ f(y) μ(dy) as ``(..., 1, k)``, for ``f`` from ``(..., N, d)`` to ``(..., N, k)``."""
        mu = self if self._weights is None else self.with_weights(self._weights.without_zeros())
        return self._mean_of(at_atoms("The function in mu.expect", mu.apply(f), self.local_atoms))

    def mean(self) -> Tensor:
        """The mean, ``(..., 1, d)``."""
        return self._mean_of(self.local_atoms)

    def var(self) -> Tensor:
        """The variance of each coordinate (divided by N), ``(..., 1, d)``."""
        return self._mean_of(self._centred().square())

    def cov(self) -> Tensor:
        """The covariance (divided by N), ``(..., 1, d, d)``."""
        centred = self._centred()
        return self._mean_of(centred.unsqueeze(-1) * centred.unsqueeze(-2))

    def interact(
        self, kernel: Kernel | StructuredKernel, x: Tensor, *, log_weight: Kernel | None = None
    ) -> Tensor:
        """∫ kernel(x, y) μ(dy) as ``(..., n, k)``, for points ``x`` of shape ``(..., n, d)``.

        The kernel gets ``(..., n, 1, d)`` and ``(..., 1, N, d)``, tile by tile, and returns
        ``(..., n, N, k)``. Time is O(nN) and memory O(n + N), in the backward pass too. A
        `Separable`, `RandomBatch`, `ShortRange`, `Network` or `Convolution` kernel is quicker.

        With ``log_weight``, a function f like the kernel with k = 1, the result is
        ∫ kernel e^f dμ / ∫ e^f dμ. Log-weights of any size are safe, and −inf leaves a pair out.
        """
        self._read = True
        if isinstance(kernel, StructuredKernel):
            if log_weight is None:
                return self._without_left_out(lambda: kernel.integrate(self, x), x)
            if isinstance(kernel, torch.nn.Module) or not callable(kernel):
                raise TypeError(
                    f"log_weight needs a plain kernel, not a {type(kernel).__name__}. Take the "
                    "ratio of two sums instead, with kernels that include the weight."
                )
        if not callable(kernel):
            raise TypeError(f"Call mu.interact(kernel, x) with a function first, got {kernel!r}.")
        if log_weight is not None and not callable(log_weight):
            raise TypeError(
                f"log_weight must be a function of (x, y), got {shape_or_type(log_weight)}. For a "
                "weight of each atom, write mu.weighted(log_weight).interact(kernel, x)."
            )
        try:
            # A kernel may call this measure once for each tile, and processes differ in their
            # numbers of tiles. With all atoms at hand, such calls need no collective.
            with self.gathered():
                return self._without_left_out(lambda: self._pairwise(kernel, x, log_weight), x)
        except RuntimeError as error:
            if self._atoms.ndim > 2 and "must match the size" in str(error):
                raise ShapeError(
                    f"Shapes clash inside a kernel: {error}. Its arguments have one dimension more "
                    "than the particles, so with replicas use mu.mean().unsqueeze(-2) there."
                ) from error
            raise

    def cdf(self, x: Tensor) -> Tensor:
        """μ(−∞, x] for each coordinate, in the shape ``(..., n, d)``. It costs a sort."""
        with self.gathered():
            atoms, weights = self.local_atoms, self._weights
        if x.ndim < 2 or x.shape[-1] not in (1, atoms.shape[-1]):
            raise ShapeError(
                f"mu.cdf needs points of shape (..., n, {atoms.shape[-1]}), got {tuple(x.shape)}."
            )
        points = x.expand(*atoms.shape[:-2], -1, atoms.shape[-1])
        counts = count_below(atoms, weights, points)
        if (own := self.own_atoms(x)) is not None:
            change = (own <= points).long() - (self.own_rows(atoms) <= points).long()
            counts = counts + (
                change if weights is None else change * self.own_rows(weights.density)
            )
        return counts.to(atoms.dtype) / atoms.shape[-2]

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
    def integrand_atoms(self) -> Tensor:
        """`local_atoms` for a function that may be undefined at those that are left out."""
        atoms, weights = self.local_atoms, self._weights
        return atoms if weights is None else stand_ins.replaced(atoms, weights.kept)

    def integrand(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """``f`` for `integrand_atoms`. It passes no gradient on if all atoms are left out."""
        return f if self._weights is None else stand_ins.gated(f, self._weights.kept)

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

    def apply(self, f: Function) -> Tensor:
        """``f`` at the local atoms. Its values at those that are left out mean nothing."""
        return self._without_left_out(lambda: self.integrand(f)(self.integrand_atoms))

    def evaluate(self, f: Function, name: str) -> Tensor:
        """Return `f` at each local atom, (..., N, k). Errors call the function `name`."""
        return self._checked(name, self.apply(f))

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
        if self._twins is not None and _follows_tracers(points, self.rows):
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
            return self._twins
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

    def with_tracers(self, points: Tensor, weights: Weights, twins: Tensor | None = None) -> Self:
        """A copy with further atoms at ``points``, which ``weights`` make negligible.

        In an implicit stage a tracer and its particle's old atom are ``twins``, and must not
        interact. In a sum over pairs, each of them meets itself in the place of the other.
        """
        traced: Self = self.moved(torch.cat([self._atoms, points], -2))
        traced._weights, traced._tracers = weights, self._tracers + points.shape[-2]
        traced._twins = twins
        return traced

    def _mean_of(self, values: Tensor) -> Tensor:
        """The integral of the local atoms' ``values``."""
        values = widened(values, self._atoms)
        if self._weights is not None:
            values = scaled(values, self._weights.density)
        return self.average(values, self._atoms.ndim - 2)

    def _centred(self) -> Tensor:
        """The atoms less their mean, whose gradient an atom that is left out cannot spoil."""
        mean, y = self.mean(), self.local_atoms
        return (y if self._weights is None else torch.where(self._weights.kept, y, 0)) - mean

    def _without_left_out(self, integral: Callable[[], Tensor], x: Tensor | None = None) -> Tensor:
        """``integral()`` at the points ``x``, with stand-ins where they are needed."""
        if self._weights is None:
            return integral()
        # One process alone cannot make a second attempt, which may take a collective.
        sharded = self._atoms.shape[-2] != self.rows
        if sharded or _torch.needs_gradient(self._atoms) or _torch.needs_gradient(x):
            return stand_ins.always(integral)
        # A function of the atoms may take them as points, and so stretch a mesh to those left out.
        boxes = self._interactions.boxes
        return stand_ins.if_needed(integral, lambda: x is None and self._interactions.boxes > boxes)

    def _checked(self, name: str, values: object) -> Tensor:
        """The ``values`` of a function of the atoms, with a row for each and in their dtype."""
        atoms = self.local_atoms
        if not isinstance(values, Tensor):
            raise TypeError(f"{name} must return a tensor; got {type(values).__name__}.")
        values = at_atoms(name, values, atoms)
        values = values.expand(*atoms.shape[:-1], *values.shape[atoms.ndim - 1 :])
        return values.to(atoms.dtype.to_complex() if values.is_complex() else atoms.dtype)

    def _pairwise(self, kernel: Kernel, x: Tensor, log_weight: Kernel | None) -> Tensor:
        """The mean of a general kernel over the atoms, which are all at hand."""
        mu, weights = self, self._weights
        if weights is not None and log_weight is None:
            mu = self.with_weights(weights.without_zeros())
        atoms = mu.integrand_atoms
        kernel = mu.integrand(kernel)
        log_weight = None if log_weight is None else self.integrand(log_weight)
        if (own := mu.own_atoms(x)) is not None:
            columns = self.own_columns()
            renewed = atoms.scatter(-2, columns.unsqueeze(-1).expand_as(own), own)
            if log_weight is not None:
                log_weight = with_own_pairs(log_weight, x, renewed, columns)[0]
            kernel, x = with_own_pairs(kernel, x, renewed, columns)
        if log_weight is None:
            weighted = kernel if weights is None else WeightedKernel(kernel, weights)
            return self._interactions.mean(weighted, x, atoms)
        softmax = SoftmaxKernel(kernel, log_weight, weights)
        means = self._interactions.mean(softmax, x, atoms)
        suspect = guard.can_raise(means) and guard.holds_anywhere(means.isnan())
        if suspect and guard.holds_anywhere(
            self._interactions.mean(softmax.has_weight, x, atoms) == 0
        ):
            raise guard.NoWeightError(
                "In mu.interact, all log-weights of some point are -inf, so they cannot be "
                "normalised. Leave each point one atom, such as its own, or use a large negative "
                "number in place of -inf."
            )
        return means


def _follows_tracers(points: Tensor, rows: int) -> bool:
    """Whether ``points`` in an energy are a function of its atoms, and not a grid of that size."""
    is_tracked = isinstance(points, Tensor) and points.requires_grad
    return is_tracked and _torch.is_transformed(points) and points.shape[-2:-1] == (rows,)
