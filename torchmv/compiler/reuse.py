"""Reuse of a trace by a later run that provably takes the same step.

Tracing takes tens of milliseconds, which is longer than a whole compiled run of a small system. An
eager step takes about 1 ms, and its operations, numbers and captured tensors determine the trace.
"""

import math
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchmv import _torch, devices
from torchmv.compiler.trace import Inputs
from torchmv.noise.driver import Driver
from torchmv.schemes.stepper import Stepper

T = TypeVar("T")

# Beyond so many numbers or pairs, an eager step takes longer than a trace.
_MOST_WORK = 2**19
_MOST_KEPT = 32
_kept: weakref.WeakKeyDictionary[Stepper, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


def reused(
    stepper: Stepper,
    driver: Driver,
    f: Callable[..., Any],
    inputs: Inputs,
    pairs: float,
    make: Callable[[], T],
) -> T:
    """Trace ``f`` with ``make()``, unless ``stepper`` has a trace of the same operations.

    ``inputs`` describes the arguments of ``f`` as `_torch.trace` does; the first is the particles.
    """
    shape = inputs[0][0]
    if math.prod(shape) * (1 + pairs * shape[-2]) > _MOST_WORK or driver.system.total is not None:
        return make()
    # A step with many pairs has two traces on a GPU, one fused and one tiled.
    many = (
        pairs and math.prod(shape) * shape[-2] > devices.tuning(driver.system.device).untiled_pairs
    )
    if many or not _torch.can_intercept():
        return make()
    try:
        key, captured = _operations(f, inputs)
    except Exception:  # Tracing reports what is wrong with the model.
        return make()
    if not all(tensor.is_leaf for tensor in captured):  # Caching would keep an old graph alive.
        return make()
    kept = _kept.setdefault(stepper, {})
    if key not in kept:
        if len(kept) == _MOST_KEPT:
            del kept[next(iter(kept))]
        kept[key] = make(), captured  # holding the tensors keeps their ids from being reused
    return kept[key][0]


def _operations(f: Callable[..., Any], inputs: Inputs) -> tuple[Hashable, list[Tensor]]:
    """A description of what ``f`` does to zeros, and the tensors that it captured."""
    names: dict[int, tuple[Callable[[], Tensor | None], Hashable]] = {}
    captured: list[Tensor] = []
    operations: list[Hashable] = []

    def label(value: Tensor, name: Hashable) -> None:
        names[id(value)] = weakref.ref(value), name  # an id alone may outlive its tensor

    def describe(value: Any) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple(map(describe, value))
        if not isinstance(value, Tensor):
            return repr(value)
        if id(value) not in names or names[id(value)][0]() is not value:
            captured.append(value)
            kind = value.shape, value.stride(), value.dtype, value.device, value.requires_grad
            label(value, (id(value), kind))
        return names[id(value)][1]

    def seen(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        found, arguments = op(*args, **kwargs), [*args, *kwargs.items()]
        if op is torch.ops.aten.lift_fresh.default:  # a literal is a new tensor each time
            operations.append((repr(args[0].tolist()), args[0].dtype))
        else:
            operations.append((op, describe(arguments), torch.is_grad_enabled()))
        for index, result in enumerate(found if isinstance(found, list | tuple) else [found]):
            if isinstance(result, Tensor):
                label(result, (len(operations), index))
        return found

    values = [like.new_zeros(shape, requires_grad=like.requires_grad) for shape, like in inputs]
    for position, value in enumerate(values):
        label(value, position)
    with _torch.intercepting(seen):
        f(*values)
    kinds = tuple((value.shape, value.dtype, value.device, value.requires_grad) for value in values)
    return (kinds, torch.get_num_threads(), tuple(operations)), captured
