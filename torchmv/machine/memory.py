"""Views and writes in place, on arrays of terms."""

from collections.abc import Sequence

import numpy as np

from torchmv.machine.arrays import ATOMS, Array, Label, Space, elementwise
from torchmv.machine.terms import Unsupported
from torchmv.replay.tape import Value


class Memory:
    """The terms in the memory of one tensor, by their offsets. Every view reads and writes them.

    A view is told by its sizes and strides, so no operation that makes one needs a rule.
    """

    def __init__(self, space: Space, value: Value, array: Array) -> None:
        array = space.expanded(Array(array.terms, array.labels, tuple(value.shape)))
        self._space, self._strides = space, {}
        for label, stride in zip(array.labels, value.stride, strict=True):
            for axis in reversed(label):
                self._strides[axis], stride = stride, stride * space.sizes[axis]
        offsets = _offsets(value, array.labels)
        self._terms = dict(
            zip(offsets.flat, np.broadcast_to(array.terms, offsets.shape).flat, strict=True)
        )
        self._whole: tuple[Value, Array] | None = value, array

    def read(self, value: Value) -> Array:
        if self._whole is not None and self._whole[0] is value:
            return self._whole[1]
        labels = self._labels(value)
        try:
            terms = elementwise(self._terms.__getitem__, _offsets(value, labels))
        except KeyError:
            raise Unsupported("A view mixes particles with coordinates.") from None
        return Array(terms, labels, tuple(value.shape))

    def write(self, value: Value, array: Array, operands: Sequence[Value]) -> None:
        """Store the ``array`` that an operation in place has computed from its ``operands``."""
        old, new = self._space.aligned([before := self.read(value), array])
        if old.labels != before.labels:
            raise Unsupported("A tensor gains a dimension of particles in place.")
        offsets, self._whole = _offsets(value, old.labels), None
        for operand in operands:
            if operand.base is value.base and operand is not value:
                read = _offsets(operand, self._labels(operand))
                # PyTorch would read some entries after it has written them, in an order of its own.
                if not np.array_equal(read, offsets) and np.isin(read, offsets).any():
                    raise Unsupported("An operation in place overwrites a part of its operand.")
        self._terms.update(
            zip(offsets.flat, np.broadcast_to(new.terms, offsets.shape).flat, strict=True)
        )

    def _labels(self, value: Value) -> tuple[Label, ...]:
        """Each labelled dimension of the memory must stand whole in the view."""
        left, labels = {stride: axis for axis, stride in self._strides.items()}, []
        for size, stride in zip(value.shape, value.stride, strict=True):
            label: Label = ()
            covered = 1
            while covered < size and stride * covered in left:
                axis = left.pop(stride * covered)
                label, covered = (axis, *label), covered * self._space.sizes[axis]
            if label and (covered != size or (len(label) > 1 and ATOMS[0] in label)):
                raise Unsupported("A view takes a part of the particles.")
            labels.append(label)
        if left:
            raise Unsupported("A view takes single particles, or mixes them with coordinates.")
        return tuple(labels)


def _offsets(value: Value, labels: Sequence[Label]) -> np.ndarray:
    offsets = np.array(value.offset)
    for size, stride, label in zip(value.shape, value.stride, labels, strict=True):
        offsets = offsets[..., None] + np.arange(1 if label or not stride else size) * stride
    return offsets
