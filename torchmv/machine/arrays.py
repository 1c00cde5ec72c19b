"""Tensors as arrays of terms.

A dimension that counts replicas or particles is not written out. It has size 1 in the array of
terms, and a label that says what it counts. Only the few other dimensions hold separate terms.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchmv.machine.terms import Level, NeedsFloat64, Term, Terms, Unsupported

# A label lists the leading dimensions of the particles that a dimension runs through, since `view`
# can merge several. The replicas' are numbered from 0. A tensor of pairs counts particles twice.
Label = tuple[int, ...]
PARTICLES, ATOMS = (-1,), (-2,)
# A constant with a row for each of so many particles is loaded from memory, and not written out.
_MANY = 32


@dataclass(frozen=True)
class Array:
    """A tensor of this ``shape``. ``terms`` has size 1 where it is labelled or repeats one term."""

    terms: np.ndarray
    labels: tuple[Label, ...]
    shape: tuple[int, ...]

    def unsqueezed(self, dim: int) -> "Array":
        dim %= len(self.shape) + 1
        labels, shape = list(self.labels), list(self.shape)
        labels.insert(dim, ())
        shape.insert(dim, 1)
        return Array(np.expand_dims(self.terms, dim), tuple(labels), tuple(shape))

    def holding(self, terms: np.ndarray | Term) -> "Array":
        return Array(np.asarray(terms, dtype=object), self.labels, self.shape)


Operand = Array | Tensor


@dataclass(frozen=True, eq=False)
class Source:
    """A constant that the machine loads, as (replicas or 1, entries, particles or 1)."""

    tensor: Tensor


class Space:
    """The arrays of one step, for particles of this ``shape``."""

    def __init__(self, terms: Terms, shape: Sequence[int]) -> None:
        self.terms, self.particles = terms, shape[-2]
        replicas = [(k,) * (size > 1) for k, size in enumerate(shape[:-2])]
        #: The labels of the leading dimensions of the particles. One of size 1 needs none.
        self.leading = (*replicas, PARTICLES * (self.particles > 1))
        self.replicas = [k for label in replicas for k in label]
        self.sizes = dict(enumerate(shape[:-2])) | dict.fromkeys((*PARTICLES, *ATOMS), shape[-2])

    def filled(
        self, shape: Sequence[int], labels: Sequence[Label], f: Callable[..., Term]
    ) -> Array:
        """The array with ``f(*index)`` at each index of its dimensions without a label."""
        sizes = [1 if label else size for size, label in zip(shape, labels, strict=True)]
        self.terms.require_room(math.prod(sizes))
        terms = np.empty(sizes, dtype=object)
        for index in np.ndindex(*sizes):
            terms[index] = f(*index)
        return Array(terms, tuple(labels), tuple(shape))

    def uniform(self, shape: Sequence[int], term: Term) -> Array:
        return Array(np.full((1,) * len(shape), term, object), ((),) * len(shape), tuple(shape))

    def expanded(self, array: Array) -> Array:
        """The array with a term for each index of its dimensions without a label.

        Repeats in the shape of the leading dimensions get their labels instead. That is right
        whatever those dimensions mean, since the terms do not depend on them.
        """
        labels, shape = list(array.labels), array.shape
        for pattern in ([label for label in self.leading if label], [PARTICLES]):
            sizes, count = tuple(self.sizes[label[0]] for label in pattern), len(pattern)
            for first in range(len(shape) - count + 1) if math.prod(sizes) > 1 else ():
                dims = slice(first, first + count)
                repeats = shape[dims] == sizes and math.prod(array.terms.shape[dims]) == 1
                if repeats and not any(labels):
                    labels[dims] = pattern
        full = [1 if label else size for size, label in zip(shape, labels, strict=True)]
        self.terms.require_room(math.prod(full))
        terms = (
            array.terms if list(array.terms.shape) == full else np.broadcast_to(array.terms, full)
        )
        return Array(terms, tuple(labels), shape)

    def aligned(self, operands: Sequence[Operand]) -> list[Array]:
        """The operands of an elementwise operation, with the same dimensions and labels."""
        ndim = max(len(each.shape) for each in operands)
        operands = [_padded(each, ndim) for each in operands]
        labels = self._joined([each.labels for each in operands if isinstance(each, Array)], ndim)
        if not any(PARTICLES[0] in label for label in labels) and self.particles >= _MANY:
            tensors = [each for each in operands if isinstance(each, Tensor)]
            rows = (k for each in tensors for k, n in enumerate(each.shape) if n == self.particles)
            if (dim := next((k for k in rows if not labels[k]), None)) is not None:
                labels[dim] = PARTICLES
        joined = tuple(labels)
        return [
            self._constant(x, joined) if isinstance(x, Tensor) else self._relabelled(x, joined)
            for x in operands
        ]

    def _joined(self, labelings: list[tuple[Label, ...]], ndim: int) -> list[Label]:
        labels: list[Label] = [()] * ndim
        for each in labelings:
            for dim, label in enumerate(each):
                label = PARTICLES if label == ATOMS else label
                if label and labels[dim] not in ((), label):
                    raise Unsupported("Replicas meet particles in one dimension.")
                labels[dim] = label or labels[dim]
        if labels.count(PARTICLES) == 2:
            labels[labels.index(PARTICLES, labels.index(PARTICLES) + 1)] = ATOMS
        if len(counted := [k for label in labels for k in label]) > len(set(counted)):
            raise Unsupported("A tensor pairs replicas, or has triples of particles.")
        return labels

    def _relabelled(self, array: Array, labels: tuple[Label, ...]) -> Array:
        terms = array.terms
        for dim, (old, new) in enumerate(zip(array.labels, labels, strict=True)):
            if old == ATOMS != new or (old == PARTICLES and new == ATOMS and ATOMS in array.labels):
                raise Unsupported("A tensor of pairs is transposed.")
            if old == PARTICLES and new == ATOMS:
                terms = elementwise(self.terms.at_atom, terms)
            elif new and terms.shape[dim] > 1:
                if (terms != (first := terms.take([0], dim))).any():
                    raise Unsupported("Coordinates meet particles in one dimension.")
                terms = first
        return Array(terms, labels, array.shape)

    def _constant(self, tensor: Tensor, labels: tuple[Label, ...]) -> Array:
        shape, tensor = tuple(tensor.shape), tensor.detach()
        if not tensor.is_cpu or tensor.is_complex() or not tensor.numel():
            raise Unsupported("A constant is complex, empty or on another device.")
        if not tensor.is_floating_point() and tensor.double().abs().max() >= 2**53:
            raise Unsupported("An integer is too large.")
        for dim, size in enumerate(shape):
            if size > 1 and (labels[dim] or size >= _MANY or not tensor.stride(dim)):
                first = tensor.narrow(dim, 0, 1)
                tensor = first if _same_bits(tensor, first.expand_as(tensor)) else tensor
        varying = {k for dim, label in enumerate(labels) if tensor.shape[dim] > 1 for k in label}
        if not varying:
            self.terms.require_room(tensor.numel())
            numbers = tensor.double().numpy().astype(object)
            return Array(elementwise(self.terms.number, numbers), labels, shape)
        return self._loaded(tensor, labels, shape, varying)

    def _loaded(
        self, tensor: Tensor, labels: tuple[Label, ...], shape: tuple[int, ...], varying: set[int]
    ) -> Array:
        """A constant that differs between replicas or particles."""
        wanted = self.replicas * bool(varying - {*PARTICLES}) + [*PARTICLES] * (-1 in varying)
        dims = [k for k, label in enumerate(labels) if label and label[0] in wanted]
        if ATOMS[0] in varying or [k for dim in dims for k in labels[dim]] != wanted:
            raise Unsupported(
                "A constant varies with the pairs, or with only some of the replicas."
            )
        full = [
            math.prod(map(self.sizes.__getitem__, labels[k])) if k in dims else -1
            for k in range(len(shape))
        ]
        rows = tensor.expand(full).movedim(dims, list(range(len(dims))))
        particles = self.particles if PARTICLES[0] in varying else 1
        table = rows.reshape(-1, particles, math.prod(rows.shape[len(dims) :])).mT
        source = Source(table.to(torch.float64).contiguous())
        if self.terms.single and particles > 1 and not _fits_single(source.tensor):
            raise NeedsFloat64
        level, entries = Level(particles > 1), iter(range(table.shape[1]))
        found = self.filled(
            tensor.shape,
            labels,
            lambda *_: self.terms.leaf("load", (source, next(entries) * particles), level),
        )
        return Array(found.terms, labels, shape)


def elementwise(f: Callable[..., Term], *terms: np.ndarray) -> np.ndarray:
    """``f`` at each index of the broadcast arrays."""
    return np.asarray(np.frompyfunc(f, len(terms), 1)(*terms), dtype=object)


def _same_bits(a: Tensor, b: Tensor) -> bool:
    return a.equal(b) and a.signbit().equal(b.signbit())


def _fits_single(values: Tensor) -> bool:
    return bool(((values.float() == values) | values.isnan()).all())


def _padded(operand: Operand, ndim: int) -> Operand:
    while len(operand.shape) < ndim:
        operand = operand.unsqueezed(0) if isinstance(operand, Array) else operand.unsqueeze(0)
    return operand
