"""The basic integrals against an empirical measure, on which all its other calls are built."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.errors import ShapeError
from torchmv.measure import guard, stand_ins
from torchmv.measure.atoms import Atoms
from torchmv.measure.iterate import with_own_pairs
from torchmv.measure.ranks import count_below
from torchmv.measure.values import Function, Kernel, at_atoms, shape_or_type, widened
from torchmv.measure.weighted_sums import SoftmaxKernel, WeightedKernel
from torchmv.measure.weights import scaled


class StructuredKernel(ABC):
    """A kernel whose structure lets `Measure.interact` avoid the N² pairs."""

    @abstractmethod
    def integrate(self, mu: "Measure", x: Tensor) -> Tensor:
        """∫ kernel(x, y) μ(dy) as ``(..., n, k)``, for points ``x`` of shape ``(..., n, d)``."""


class Measure(Atoms):
    """The base class of `EmpiricalMeasure`.

    The methods up to `cdf` are for coefficients, and the rest for structured kernels.
    """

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
    def integrand_atoms(self) -> Tensor:
        """`local_atoms` for a function that may be undefined at those that are left out."""
        atoms, weights = self.local_atoms, self._weights
        return atoms if weights is None else stand_ins.replaced(atoms, weights.kept)

    def integrand(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """``f`` for `integrand_atoms`. It passes no gradient on if all atoms are left out."""
        return f if self._weights is None else stand_ins.gated(f, self._weights.kept)

    def apply(self, f: Function) -> Tensor:
        """``f`` at the local atoms. Its values at those that are left out mean nothing."""
        return self._without_left_out(lambda: self.integrand(f)(self.integrand_atoms))

    def evaluate(self, f: Function, name: str) -> Tensor:
        """Return `f` at each local atom, (..., N, k). Errors call the function `name`."""
        return self._checked(name, self.apply(f))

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
