"""Python values as JSON and a list of tensors, which a checkpoint can load without running code."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch

_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def encode(value: Any, tensors: list[Tensor]) -> Any:
    """``value`` in the types of JSON. Its tensors and arrays are appended to ``tensors``.

    Raises:
        TypeError: it holds something other than numbers, text, arrays and plain containers.
    """
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is Tensor and _torch.is_ordinary(value):
        tensors.append(value.detach().to("cpu", copy=True))
        return ["tensor", len(tensors) - 1, value.device.type == "cpu"]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
        tensors.append(torch.from_numpy(np.frombuffer(value.tobytes(), np.uint8).copy()))
        return ["array", len(tensors) - 1, value.dtype.str, value.shape, kind is not np.ndarray]
    if kind is complex:
        return ["complex", value.real, value.imag]
    if kind is dict:
        return ["dict", [encode(item, tensors) for item in value.items()]]
    if kind is collections.deque:
        return ["deque", encode(list(value), tensors), value.maxlen]
    if kind in _COLLECTIONS.values():
        return [kind.__name__, [encode(item, tensors) for item in value]]
    raise TypeError(f"A {kind.__name__} cannot be stored.")


def decode(data: Any, tensors: Sequence[Tensor], device: torch.device) -> Any:
    """The value that `encode` was given. Tensors that were not on the CPU go to ``device``."""
    match data:
        case ["tensor", index, on_cpu]:
            return tensors[index].to("cpu" if on_cpu else device, copy=True)
        case ["array", index, dtype, shape, scalar]:
            array = np.frombuffer(tensors[index].cpu().numpy().tobytes(), dtype).reshape(shape)
            return array[()] if scalar else array.copy()
        case ["complex", real, imaginary]:
            return complex(real, imaginary)
        case ["dict", items]:
            return dict(decode(item, tensors, device) for item in items)
        case ["deque", items, longest]:
            return collections.deque(decode(items, tensors, device), longest)
        case [name, items]:
            return _COLLECTIONS[name](decode(item, tensors, device) for item in items)
    return data
