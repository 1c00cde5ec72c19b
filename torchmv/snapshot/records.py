"""The kinds of state that a snapshot can compare with the present and put back."""

import copy
import operator
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch

# A tensor or an array of more entries is not copied, so a change to it cannot be undone.
MOST_COPIED = 2**22
_SAMPLED = 2**8
ABSENT = object()
_NUMBERS = (int, float, complex, str, np.number)


class Record(ABC):
    """One piece of state, as it was when the record was made.

    Attributes:
        has_copy: False if the state is too large to keep, so that `restore` may not undo a change.
    """

    has_copy = True

    def __init__(self, name: str) -> None:
        self.name = name
        self.take()

    @abstractmethod
    def take(self) -> None:
        """Save the present state."""

    @abstractmethod
    def changed(self) -> bool:
        """Whether the state differs from the saved one."""

    @abstractmethod
    def restore(self) -> None:
        """Put the saved state back."""

    def changed_besides_training(self) -> bool:
        """`changed`, but new values of a tensor that takes a gradient do not count."""
        return self.changed()

    def describe(self) -> str:
        """The name of what has changed."""
        return self.name

    def renewed(self) -> Self:
        """A record of the present state of the same thing."""
        if not self.changed():
            return self
        record = copy.copy(self)
        record.take()
        return record


def _same(a: Any, b: Any) -> bool:
    return a is b or (type(a) is type(b) and isinstance(a, _NUMBERS) and bool(a == b))


def _all_same(a: Collection[Any], b: Collection[Any]) -> bool:
    return len(a) == len(b) and (all(map(operator.is_, a, b)) or all(map(_same, a, b)))


class Bindings(Record):
    """The entries of a dict, or the attributes of a class. ``keys`` limits them."""

    def __init__(self, name: str, holder: Any, keys: Collection[str] | None = None) -> None:
        self.holder, self.keys = holder, keys
        super().__init__(name)

    def present(self) -> Mapping[Any, Any]:
        entries = vars(self.holder) if isinstance(self.holder, type) else self.holder
        return entries if self.keys is None else {k: entries[k] for k in self.keys if k in entries}

    def take(self) -> None:
        self.entries = dict(self.present())

    def changed(self) -> bool:
        old, new = self.entries, self.present()
        return not (_all_same(new.values(), old.values()) and _all_same(new.keys(), old.keys()))

    def changed_keys(self) -> list[Any]:
        old, new = self.entries, self.present()
        return [k for k in {**old, **new} if not _same(old.get(k, ABSENT), new.get(k, ABSENT))]

    def describe(self) -> str:
        return ".".join(filter(None, [self.name, *map(str, self.changed_keys()[:1])]))

    def restore(self) -> None:
        is_class = isinstance(self.holder, type)
        for key in self.changed_keys():
            if key not in self.entries:
                (delattr if is_class else operator.delitem)(self.holder, key)
            else:
                (setattr if is_class else operator.setitem)(self.holder, key, self.entries[key])


class Attribute(Record):
    """An attribute outside any dict: a slot, or the content of a closure's cell."""

    def __init__(self, name: str, holder: Any, key: str) -> None:
        self.holder, self.key = holder, key
        super().__init__(name)

    def present(self) -> Any:
        try:
            return getattr(self.holder, self.key)
        except (AttributeError, ValueError):  # It is not assigned yet.
            return ABSENT

    def take(self) -> None:
        self.value = self.present()

    def changed(self) -> bool:
        return not _same(self.present(), self.value)

    def restore(self) -> None:
        if self.value is ABSENT:
            delattr(self.holder, self.key)
        else:
            setattr(self.holder, self.key, self.value)


class Items(Record):
    """The items of a list, a deque or a set."""

    def __init__(self, name: str, holder: Any) -> None:
        self.holder = holder
        super().__init__(name)

    def take(self) -> None:
        self.items = tuple(self.holder)

    def changed(self) -> bool:
        if isinstance(self.holder, set):
            return self.holder != set(self.items)
        return not _all_same(self.holder, self.items)

    def restore(self) -> None:
        self.holder.clear()
        (self.holder.update if isinstance(self.holder, set) else self.holder.extend)(self.items)


class Objects(Items):
    """The entries of a NumPy array of Python objects."""

    def take(self) -> None:
        self.items = tuple(self.holder.flat)

    def changed(self) -> bool:
        return not _all_same(tuple(self.holder.flat), self.items)

    def restore(self) -> None:
        for index, item in zip(np.ndindex(self.holder.shape), self.items, strict=True):
            if self.holder.flags.writeable:
                self.holder[index] = item


class ArrayContents(Record):
    """The entries of a NumPy array, or their checksum if there are too many."""

    def __init__(self, name: str, array: np.ndarray) -> None:
        self.array = array
        super().__init__(name)

    def present(self) -> bytes | int:
        if self.array.size > MOST_COPIED:
            return zlib.crc32(np.ascontiguousarray(self.array).view(np.uint8).data)
        return self.array.tobytes()

    def take(self) -> None:
        self.data = self.present()
        self.has_copy = isinstance(self.data, bytes)

    def changed(self) -> bool:
        return self.present() != self.data

    def restore(self) -> None:
        if isinstance(self.data, bytes) and self.array.flags.writeable:
            self.array[...] = np.frombuffer(self.data, self.array.dtype).reshape(self.array.shape)


class Glimpse(Record):
    """The length of a large container, or a sample of a large array's entries."""

    has_copy = False

    def __init__(self, name: str, holder: Any) -> None:
        self.holder = holder
        super().__init__(name)

    def present(self) -> int | bytes:
        if isinstance(self.holder, np.ndarray):
            return self.holder.flat[:: self.holder.size // _SAMPLED | 1].tobytes()
        return len(self.holder)

    def take(self) -> None:
        self.seen = self.present()

    def changed(self) -> bool:
        return self.present() != self.seen

    def restore(self) -> None:
        """Nothing was kept that could be put back."""


class TensorContents(Record):
    """The entries of a tensor. Its version counter would miss writes through ``.data``."""

    def __init__(self, name: str, tensor: Tensor, most: int | None = None) -> None:
        self.tensor, self.most = tensor, min(most or MOST_COPIED, MOST_COPIED)
        self.thorough = most is None
        super().__init__(name)

    def take(self) -> None:
        tensor = self.tensor
        self.requires_grad, self.version = tensor.requires_grad, _torch.version(tensor)
        self.storage = tensor.data if _torch.is_ordinary(tensor) else None
        self.values = None
        if self.storage is not None and (entries := _distinct(self.storage)).numel() <= self.most:
            self.entries, self.values = entries, entries.clone()
        self.has_copy = self.values is not None or self.storage is None
        self.checksum = None if self.has_copy or not self.thorough else _checksum(tensor.data)

    def changed(self) -> bool:
        if self.tensor.requires_grad != self.requires_grad or self._replaced():
            return True
        if self.checksum is not None and self.checksum != _checksum(self.tensor.data):
            return True
        if self.values is None:
            return _torch.version(self.tensor) != self.version
        return not identical(self.entries, self.values)

    def changed_besides_training(self) -> bool:
        trained = self.requires_grad and self.tensor.requires_grad
        return self._replaced() if trained else self.changed()

    def _replaced(self) -> bool:
        old, new = self.storage, self.tensor
        return old is not None and (old.data_ptr(), old.shape) != (new.data_ptr(), new.shape)

    def restore(self) -> None:
        if self.storage is not None and self._replaced():
            self.tensor.data = self.storage
        if self.values is not None:
            with torch.inference_mode(self.entries.is_inference()):
                self.entries.copy_(self.values)
        if self.tensor.is_leaf and self.tensor.requires_grad != self.requires_grad:
            self.tensor.requires_grad = self.requires_grad


def _checksum(values: Tensor) -> int | None:
    """The sum of the entries' bits, which takes no longer than a comparison would."""
    bits = {4: torch.int32, 8: torch.int64}.get(values.itemsize)
    if bits is None or values.is_complex() or not _torch.has_values(values):
        return None
    return int(_distinct(values).view(bits).sum(dtype=bits))


def _distinct(values: Tensor) -> Tensor:
    """The entries of an expanded tensor, each once."""
    strides = values.stride()
    return values[tuple(slice(None if s else 1) for s in strides)] if 0 in strides else values


def identical(a: Tensor, b: Tensor) -> bool:
    """Whether all entries are equal, where NaN equals NaN."""
    return torch.equal(a, b) or bool(((a == b) | ((a != a) & (b != b))).all())


class HiddenState(Record):
    """State that only a pair of functions can reach, such as that of a random generator."""

    def __init__(self, name: str, read: Callable[[], Any], write: Callable[[Any], Any]) -> None:
        self.read, self.write = read, write
        super().__init__(name)

    def take(self) -> None:
        self.state = self.read()

    def changed(self) -> bool:
        present = self.read()
        if isinstance(present, Tensor):
            return not torch.equal(present, self.state)
        return bool(present != self.state)

    def restore(self) -> None:
        self.write(self.state)
