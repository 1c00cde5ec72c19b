"""Sums of a kernel over a list of pairs, such as neighbours or the edges of a network."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch, devices
from torchmv.errors import ShapeError
from torchmv.measure.base import Measure
from torchmv.measure.values import Kernel, at_pairs, padded_to
from torchmv.measure.weights import with_density


@dataclass(frozen=True, eq=False)
class Pairs:
    """P pairs of a point and an atom in each replica.

    Attributes:
        rows, columns: the indices of the points and of the atoms. They are ``(P,)`` if all replicas
            have the same pairs, and otherwise ``(replicas, P)``, counted through all replicas.
        weights: a factor ``(P,)`` for each pair, or None.
    """

    rows: Tensor
    columns: Tensor
    weights: Tensor | None = None


def partners(mu: Measure, kernel: Kernel, x: Tensor) -> tuple[Kernel, Tensor]:
    """The kernel and the atoms whose plain sums are those of ``kernel`` under the weights of μ.

    In an implicit stage, the particles' own trial positions follow the N atoms.
    """
    atoms, own = mu.integrand_atoms, mu.own_atoms(x)
    density = None if mu.weights is None else mu.weights.density
    if own is not None:
        atoms = torch.cat([atoms, own], -2)
        if density is not None:
            density = torch.cat([density, mu.own_rows(density)], -2)
    if density is None:
        return kernel, atoms
    return with_density(kernel), torch.cat([atoms, density], -1)


def by_coordinate(x: Tensor, replicas: torch.Size) -> Tensor:
    """``x`` ``(..., n, d)`` as ``(d, replicas, n)``, in which layout operations vectorise."""
    x = x.expand(*replicas, *x.shape[-2:]).reshape(-1, *x.shape[-2:])
    return x.movedim(-1, 0).clone(memory_format=torch.contiguous_format)


def take(values: Tensor, index: Tensor) -> Tensor:
    """The entries ``index`` ``(P,)`` of the last dimension."""
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def pair_sums(
    name: str, kernel: Kernel, x: Tensor, y: Tensor, pairs: Pairs, replicas: torch.Size, rows: int
) -> tuple[Tensor, torch.Size]:
    """Each point's sum of ``kernel`` over its pairs.

    The kernel gets points and atoms as ``(*replicas, P, 1, d)``, a chunk of pairs at a time.

    Args:
        x, y: the points ``(d, B, n)`` and the atoms ``(d, B, N)``. B is the number of replicas if
            they share their pairs, and otherwise 1.
        rows: the number of particles, which no chunk may have: see `_chunks`.

    Returns:
        The sums ``(k, B, n)``, and the shape of the k numbers in a value of the kernel.
    """
    total, shape = None, torch.Size()
    for start, length in _chunks(pairs, x, y, rows):
        i, j = (z.narrow(-1, start, length).flatten().long() for z in (pairs.rows, pairs.columns))
        points, atoms = (
            take(z, index).view(len(z), *replicas, length, 1).movedim(0, -1)
            for z, index in ((x, i), (y, j))
        )
        values = _values(name, kernel, points, atoms).select(len(replicas) + 1, 0)
        shape = values.shape[len(replicas) + 1 :]
        values = values.expand(*replicas, length, *shape)
        if pairs.weights is not None:
            weights = pairs.weights.narrow(0, start, length)
            values = values * padded_to(weights, 1 + len(shape))
        values = values.flatten(len(replicas) + 1).movedim(-1, 0)
        values = values.reshape(shape.numel(), x.shape[1], len(i))
        if total is None:
            total = values.new_zeros(*values.shape[:2], x.shape[-1])
            total = total.scatter_add(-1, i.expand_as(values), values)
        else:
            total.scatter_add_(-1, i.expand_as(values), values)
    assert total is not None
    return total, shape


def by_particle(sums: Tensor, replicas: torch.Size, shape: torch.Size) -> Tensor:
    """The result of `pair_sums` as ``(*replicas, n, *shape)``."""
    rows = sums.movedim(0, -1).clone(memory_format=torch.contiguous_format)
    return rows.view(*replicas, -1, *shape)


def _chunks(pairs: Pairs, x: Tensor, y: Tensor, rows: int) -> Iterator[tuple[int, int]]:
    """The start and the length of each chunk, of which there is at least one.

    No chunk is as long as there are particles. A tensor with a row for each particle, which a
    kernel has captured, would otherwise broadcast against the wrong pairs.
    """
    count, replicas = pairs.rows.shape[-1], x.shape[1] * math.prod(pairs.rows.shape[:-1])
    numbers = devices.tuning(x.device).pair_tile // len(x)
    if any(_torch.needs_gradient(z) or _torch.is_transformed(z) for z in (x, y)):
        numbers = max(numbers, x[0].numel())  # A derivative copies all points for each chunk.
    start, longest = 0, max(2, numbers // replicas)
    while True:
        length = min(longest, count - start)
        length -= length == rows > 1
        yield start, length
        if (start := start + length) == count:
            return


def _values(name: str, kernel: Kernel, x: Tensor, y: Tensor) -> Tensor:
    try:
        try:
            values = kernel(x, y)
        except RuntimeError as error:
            if "stride" not in str(error):  # Only a view, such as a complex one, needs rows.
                raise
            values = kernel(x.contiguous(), y.contiguous())
        return at_pairs(values, x, y)
    except (RuntimeError, ShapeError) as error:
        if not (isinstance(error, ShapeError) or "must match the size" in str(error)):
            raise
        raise ShapeError(
            f"Shapes clash in the kernel of a {name}: {str(error).rstrip('.')}. It gets a list of "
            "pairs, so it cannot capture a tensor with a row for each particle: make those values "
            "coordinates. With replicas, use mu.mean().unsqueeze(-2) there."
        ) from error
