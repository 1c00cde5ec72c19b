"""A list of ATen operations, and the rewrites that shorten it without changing any value."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmv.devices import Tuning

aten = torch.ops.aten

_PRODUCTS = {aten.mm.default, aten.addmm.default, aten.bmm.default}


class Value:
    """A tensor of a recorded step.

    Attributes:
        base: the value that owns its memory, which is itself unless it is a view.
        tensor: the tensor itself, if the step captured it.
        varies: on a base, whether the memory depends on the inputs of the step.
        written: on a base, whether an operation writes to the memory in place.
    """

    __slots__ = ("base", "dtype", "offset", "shape", "stride", "tensor", "varies", "written")

    def __init__(self, like: Tensor, base: "Value | None", varies: bool) -> None:
        self.shape, self.stride, self.dtype = like.shape, like.stride(), like.dtype
        self.offset, self.base = int(like.storage_offset()), base or self
        self.tensor: Tensor | None = None
        self.varies, self.written = varies, False

    @property
    def constant(self) -> bool:
        return not (self.base.varies or self.base.written)

    def is_like(self, other: "Value") -> bool:
        return (self.shape, self.stride, self.dtype) == (other.shape, other.stride, other.dtype)


@dataclass(eq=False, slots=True)
class Call:
    """One operation. A `Value` stands for each tensor; ``inputs`` lists those in the arguments.

    Attributes:
        line: the place in the user's code that led to it, if there is one.
    """

    op: Any
    args: Sequence[Any]
    kwargs: dict[str, Any]
    inputs: list[Value]
    results: list[Value | None]
    single: bool
    line: str | None = None

    @property
    def values(self) -> list[Value]:
        return [*self.inputs, *filter(None, self.results)]

    @property
    def constant(self) -> bool:
        """Whether the operation gives the same in every step."""
        return all(value.constant for value in self.values)


@dataclass(frozen=True, eq=False)
class Tape:
    """The ``calls`` that lead from named ``inputs`` to ``outputs``."""

    inputs: Mapping[str, Value]
    calls: Sequence[Call]
    outputs: Sequence[Value]

    def giving(self, outputs: Iterable[Value]) -> "Tape":
        """The part of the tape that these values need. Checks of a value that is needed stay."""
        outputs = list(outputs)
        needed, calls = {*outputs, *(value.base for value in outputs)}, []
        for call in reversed(self.calls):
            results = list(filter(None, call.results))
            writes = any(value.base.written and value.base in needed for value in call.values)
            if writes or not results or not needed.isdisjoint(results):
                needed.update(call.inputs, (value.base for value in call.inputs))
                calls.append(call)
        inputs = {name: value for name, value in self.inputs.items() if value in needed}
        return Tape(inputs, calls[::-1], outputs)

    def simplified(self, differentiable: bool) -> "Tape":
        """The tape without repeats, such as a derivative makes, and idle views and copies."""
        same: dict[Value, Value] = {}
        known: dict[Any, Call] = {}
        calls = []
        for call in self.calls:
            inputs = [same.get(value, value) for value in call.inputs]
            args, kwargs = mapped(lambda value: same.get(value, value), (call.args, call.kwargs))
            call = replace(call, args=args, kwargs=kwargs, inputs=inputs)
            first = call.results[0] if call.results else None
            for result in filter(None, call.results):
                result.base = same.get(result.base, result.base).base
            if not any(value.base.written for value in call.values):
                if first is not None and _is_idle(call, first, differentiable):
                    same[first] = inputs[0]
                    continue
                earlier = known.setdefault((call.op, repr(args), repr(kwargs)), call)
                if earlier is not call:
                    pairs = zip(call.results, earlier.results, strict=True)
                    same.update((new, old) for new, old in pairs if new and old)
                    continue
            calls.append(call)
        return Tape(self.inputs, calls, ()).giving(same.get(v, v) for v in self.outputs)

    def seconds(self, tuning: Tuning) -> float:
        """About how long a replay takes."""
        total = 0.0
        for call in self.calls:
            if not call.constant:
                sizes = [0 if call.op.is_view else value.shape.numel() for value in call.values]
                terms = call.inputs[-1].shape[-2] / 16 if call.op in _PRODUCTS else 0
                total += tuning.call + tuning.element * (max(sizes) + sizes[-1] * terms)
        return total


def _is_idle(call: Call, result: Value, differentiable: bool) -> bool:
    """Whether the result of a call can be replaced by its first argument."""
    if not (call.single and call.inputs and result.is_like(source := call.inputs[0])):
        return False
    if call.op is aten.clone.default:  # Views of the copy count their offsets from its start.
        return result.offset == source.offset
    aliases = call.op in _ALIASES or (call.op is aten.detach.default and not differentiable)
    return aliases and result.offset == source.offset


_ALIASES = {aten.alias.default, aten.view.default, aten.expand.default, aten.slice.Tensor}


def mapped(f: Callable[[Any], Any], nested: Any, kind: type = Value) -> Any:
    """``nested`` with ``f`` applied to each item of this ``kind`` in its containers."""
    if isinstance(nested, kind):
        return f(nested)
    if isinstance(nested, list | tuple):
        return [mapped(f, item, kind) for item in nested]
    if isinstance(nested, dict):
        return {key: mapped(f, item, kind) for key, item in nested.items()}
    return nested
