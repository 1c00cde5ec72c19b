"""Kernels whose structure lets `EmpiricalMeasure.interact` avoid the N² pairs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import arguments
from torchmv.errors import ShapeError
from torchmv.measure.base import Measure, StructuredKernel
from torchmv.measure.values import Kernel, at_pairs, padded_to
from torchmv.measure.weights import with_density

Term = Tensor | float
Features = Callable[[Tensor], Tensor | Sequence[Term]]


@dataclass(frozen=True)
class Separable(StructuredKernel):
    """kernel(x, y) = Σᵣ left(x)[r] · right(y)[r], integrated exactly in O(N).

    Both functions return a tuple with one ``(..., N, k)`` tensor, or a number, for each term.

    Example:
        >>> import torch, torchmv as mv
        >>> sine = mv.Separable(lambda x: (x.sin(), -x.cos()), lambda y: (y.cos(), y.sin()))
        >>> x = torch.tensor([[0.0], [torch.pi / 2]])
        >>> mv.EmpiricalMeasure(x).interact(sine, x).flatten()  # the mean of sin(x − y)
        tensor([-0.5000,  0.5000])
    """

    left: Features
    right: Features

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return _inner(_terms(self.left, x), _terms(self.right, y), x.ndim, y.ndim)

    def integrate(self, mu: Measure, x: Tensor) -> Tensor:
        def mean(values: Tensor) -> Tensor:
            return mu.expect(lambda _: values)

        means = [mean(g) for g in _terms(mu.integrand(self.right), mu.integrand_atoms)]
        return _inner(_terms(self.left, x), means, x.ndim, mu.local_atoms.ndim)


def _terms(features: Features, points: Tensor) -> list[Tensor]:
    terms = features(points)

    def full(term: Term) -> Tensor:
        if not isinstance(term, Tensor):
            return points.new_full((*points.shape[:-1], 1), term)
        return term.to(points.device).expand(*points.shape[:-1], 1) if term.ndim == 0 else term

    return [full(term) for term in ((terms,) if isinstance(terms, Tensor) else terms)]


def _inner(left: Sequence[Tensor], right: Sequence[Tensor], x_ndim: int, y_ndim: int) -> Tensor:
    def product(f: Tensor, g: Tensor) -> Tensor:
        """f · g, where a factor with one number for each point scales the other's matrices."""
        extra = max(f.ndim - x_ndim, g.ndim - y_ndim)
        if f.ndim == x_ndim and f.shape[-1] == 1:
            f = padded_to(f, x_ndim + extra)
        if g.ndim == y_ndim and g.shape[-1] == 1:
            g = padded_to(g, y_ndim + extra)
        return f * g

    if len(left) != len(right) or not left:
        raise ValueError(
            "The two functions of a Separable kernel must return equally many terms, and at "
            f"least one; got {len(left)} and {len(right)}."
        )
    first, *others = map(product, left, right)
    return sum(others, first)


@dataclass(frozen=True)
class RandomBatch(StructuredKernel):
    """An unbiased O(N · size) approximation of a kernel's interaction, for drifts.

    At each step the particles are shuffled into batches of ``size`` (the last takes the
    remainder), and a particle's batch stands in for all the others:

        kernel(xᵢ, xᵢ) / N + (1 − 1/N) · mean of kernel(xᵢ, xⱼ) over j ≠ i in the batch.

    The drift must be affine in the result: within a ratio, say, it converges to another limit.
    The shuffle comes from the run's seed. The strong error is of order √(δ / (size − 1)).

    Example:
        >>> import torch, torchmv as mv
        >>> _, increment = next(mv.BrownianPath(0, 1).iterate((4, 1), t1=1.0, steps=1))
        >>> x = torch.ones(4, 1)
        >>> increment.measure(x).interact(mv.RandomBatch(torch.add), x).flatten()
        tensor([2., 2., 2., 2.])
    """

    kernel: Kernel
    size: int = 2

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", arguments.integer("size", self.size, minimum=2))

    def integrate(self, mu: Measure, x: Tensor) -> Tensor:
        if (order := mu.shuffled()) is None:
            raise ValueError(
                "RandomBatch works only in a drift, in one process, with noise from a "
                "BrownianPath, whose seed shuffles the particles. Use the plain kernel here."
            )
        y, n = mu.integrand_atoms, mu.size
        if x.shape[:-1] != y.shape[:-1]:
            raise ValueError(
                f"RandomBatch needs one point for each particle, shape {(*y.shape[:-1], 'k')}; "
                f"got {tuple(x.shape)}.".replace("'", "")
            )
        if n < 2 * self.size:
            return mu.interact(self.kernel, x)
        order, moved, kernel = order.unsqueeze(-1), mu.own_atoms(x), self.kernel
        if mu.weights is not None:
            kernel, y = with_density(kernel), torch.cat([y, mu.weights.density], -1)
            moved = None if moved is None else torch.cat([moved, mu.weights.density], -1)
        x, y = (points.take_along_dim(order, -2) for points in (x, y))
        own = y if moved is None else moved.take_along_dim(order, -2)
        last = n - n % self.size - self.size
        parts = [
            self._within(kernel, x[..., rows, :], y[..., rows, :], own[..., rows, :], size, n)
            for rows, size in ((slice(last), self.size), (slice(last, n), n - last))
        ]
        axis = y.ndim - 2
        shuffled = torch.cat(parts, axis)
        places = padded_to(order, shuffled.ndim).expand_as(shuffled)
        return torch.zeros_like(shuffled).scatter(axis, places, shuffled)

    @staticmethod
    def _within(kernel: Kernel, x: Tensor, y: Tensor, own: Tensor, size: int, n: int) -> Tensor:
        """The estimate for consecutive batches of ``size`` rows, whose own atoms are ``own``."""
        batches = y.unflatten(-2, (-1, size))
        others = [batches.roll(k, -2).flatten(-3, -2) for k in range(1, size)]
        points, partners, axis = x.unsqueeze(-2), torch.stack([own, *others], -2), y.ndim - 1
        try:
            values = at_pairs(kernel(points, partners), points, partners)
        except RuntimeError as error:
            if "must match the size" not in str(error):
                raise
            raise ShapeError(
                f"Shapes clash inside the kernel of a RandomBatch: {error}. It gets shuffled "
                "particles, so it cannot capture a tensor with a row for each. Make those values "
                "coordinates of the particles, or use the plain kernel."
            ) from error
        values = values.expand(*partners.shape[:-1], *values.shape[axis + 1 :])
        others_mean = values.narrow(axis, 1, size - 1).mean(axis)
        return values.select(axis, 0) / n + (1 - 1 / n) * others_mean
