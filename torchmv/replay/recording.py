"""Making a tape of eager code, and refusing code for which a tape would not stand."""

import collections
import inspect
import os
import weakref
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.measure.spectrum import principal_axes
from torchmv.replay.indices import ScalarIndices
from torchmv.replay.tape import Call, Tape, Value, aten, mapped
from torchmv.snapshot.inspection import CORE

# These functions reach a tensor's values or its memory without an ATen operation.
_ESCAPES = {"item", "tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "const_data_ptr"}
_ESCAPES |= {"__float__", "__int__", "__bool__", "__index__", "__complex__", "__repr__"}
_ESCAPES |= {"untyped_storage", "storage", "__reduce_ex__", "__deepcopy__", "apply_", "map_"}
# These read the values of tensors that stand in a list.
_CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# These do so for the lists in an index.
_INDEXING = {"__getitem__", "__setitem__"}
# These read the values of their second argument without an ATen operation.
_READ_SIZES = {"tensor_split", "_pack_padded_sequence", "_pad_packed_sequence"}
# These change what a backward pass does, which the operations do not show.
_GRADIENT_TRICKS = {"register_hook", "retain_grad", "requires_grad_", "detach_", "__set__"}
_READ_GRAD_FN = inspect.getattr_static(Tensor, "grad_fn").__get__
_RESHAPE_MEMORY = {aten.set_, aten.resize_, aten.resize_as_, aten.as_strided, aten.as_strided_}
# These operations give Python values that depend on shapes alone.
_OF_SHAPES = {"is_same_size", "_has_same_storage_numel"}
_MOST_CALLS = 5000


class Unrecordable(Exception):
    """A tape of this code would not do what the code does in a later step."""


class Recorder(TorchFunctionMode):
    """Records one call of a function.

    Args:
        reachable: the ids of the tensors that the function may capture.

    Attributes:
        differentiable: whether autograd would treat a replay as it treats the function.
        reads_constants: whether the function passes values of captured tensors to Python.
    """

    def __init__(self, reachable: Collection[int]) -> None:
        super().__init__()
        self._reachable, self.differentiable, self.reads_constants = reachable, True, False
        self._values: dict[int, tuple[weakref.ref[Tensor], Value]] = {}
        self._inputs: dict[str, Value] = {}
        self._calls: list[Call] = []
        self._given: set[Value] = set()
        self._writes: collections.Counter[Value] = collections.Counter()
        self._refusal: Unrecordable | None = None

    def input(self, name: str, tensor: Tensor) -> Tensor:
        """Declare a tensor that is new in every step."""
        with _torch.plain_tensors():
            self._inputs[name] = value = self._note(tensor, None, varies=True)
        self._given.add(value)
        return tensor

    def record(self, f: Callable[[], Sequence[Any]], views: frozenset[int] = frozenset()) -> Tape:
        """The tape of ``f()``, with ``views`` as `ScalarIndices` takes them."""
        with _torch.intercepting(self._operation), self, ScalarIndices(views, self._count_writes):
            outputs = f()
        if self._refusal is not None:  # An exception at the time could have been caught.
            raise self._refusal
        if not all(type(output) in (Tensor, torch.nn.Parameter) for output in outputs):
            raise Unrecordable("It gives something other than tensors.")
        for call in self._calls:  # A tensor that is filled in place is made anew in every step.
            if not call.constant:
                for result in filter(None, call.results):
                    result.base.varies |= result.base.tensor is None
        values = [self._value_of(output) for output in outputs]
        return Tape(self._inputs, self._calls, values)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _ESCAPES:
            self._require_constant(name, args[:1])
        elif name in _CONSTRUCTORS:
            lists = [each for each in (*args, *kwargs.values()) if isinstance(each, list | tuple)]
            self._require_constant(name, lists)
        elif name in _INDEXING:
            items = args[1] if isinstance(args[1], tuple) else [args[1]]
            self._require_constant(name, [each for each in items if isinstance(each, list | tuple)])
        elif name in _READ_SIZES:
            self._require_constant(name, [*args[1:], *kwargs.values()])
        elif name in _GRADIENT_TRICKS or func == _READ_GRAD_FN:
            self.differentiable = False
            if name == "__set__" and isinstance(args[-1], Tensor):
                self._refuse("It assigns to the data of a tensor.")
        try:
            return func(*args, **kwargs)
        except Exception as error:
            self._refuse(f"An operation fails: {error}")
            raise

    def _refuse(self, cause: str) -> None:
        """Keep the first refusal, with the user's line as a note."""
        if self._refusal is None:
            self._refusal = Unrecordable(cause)
            if (line := _users_line()) is not None:
                self._refusal.add_note(line)

    def _require_constant(self, name: str, nested: Any) -> None:
        def check(tensor: Tensor) -> None:
            value = self._known(tensor := _torch.unwrapped(tensor))
            self._escape(name, value.base.varies if value else id(tensor) not in self._reachable)

        mapped(check, nested, Tensor)

    def _escape(self, name: str, varies: bool) -> None:
        self.reads_constants = True
        if varies:
            self._refuse(f"It passes a value that varies to Python, through {name}.")

    def _operation(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if self._refusal is None:
            try:
                with _torch.without_function_modes():
                    return self._recorded(op, args, kwargs)
            except Exception as error:
                self._refuse(f"An operation fails: {error}")
                raise
        return op(*args, **kwargs)

    def _recorded(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if op is aten.lift_fresh.default:  # A literal may share its memory with a NumPy array.
            self._capture(args[0]).tensor = args[0].clone()
            return args[0]
        tensors: list[Tensor] = []
        inputs: list[Value] = []

        def value_of(tensor: Tensor) -> Value:
            tensors.append(tensor)
            inputs.append(self._value_of(tensor))
            return inputs[-1]

        recorded_args, recorded_kwargs = mapped(value_of, (args, kwargs), Tensor)
        result = op(*args, **kwargs)
        varies = any(value.base.varies for value in inputs)
        results = (
            list(result) if isinstance(result, list | tuple) else [result] * (result is not None)
        )
        if not all(each is None or isinstance(each, Tensor) for each in results):
            if op.overloadpacket.__name__ not in _OF_SHAPES:
                self._escape(str(op), varies)
            return result
        self._check(op, inputs)
        if not torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            self.differentiable = False  # That is no_grad, or a custom autograd function.
        for position, name in _torch.written_arguments(op):
            target = recorded_args[position] if position < len(args) else recorded_kwargs.get(name)
            mapped(lambda value: self._write_to(value.base, varies), target)

        def value_for(output: Tensor) -> Value:
            memory = output.untyped_storage()
            pairs = zip(tensors, inputs, strict=True)
            base = next((v.base for x, v in pairs if x.untyped_storage() is memory), None)
            return self._note(output, base, varies)

        values, single = mapped(value_for, results, Tensor), isinstance(result, Tensor)
        self._calls.append(
            Call(op, recorded_args, recorded_kwargs, inputs, values, single, _users_line())
        )
        return result

    def _check(self, op: Any, inputs: list[Value]) -> None:
        if op is aten.index.Tensor:  # The shape of its result depends only on masks.
            inputs = [value for value in inputs[1:] if value.dtype in (torch.bool, torch.uint8)]
        if inputs and torch.Tag.dynamic_output_shape in op.tags:
            self._escape(f"the shape of {op}", any(value.base.varies for value in inputs))
        known = op.namespace in ("aten", "prims") or op is principal_axes
        if not known or op.overloadpacket in _RESHAPE_MEMORY:
            self._refuse(f"It calls {op}.")
        elif len(self._calls) == _MOST_CALLS:
            self._refuse("It takes too many operations.")

    def _write_to(self, base: Value, varies: bool) -> None:
        if base in self._given:
            self._refuse("It writes to the particles or to one of the model's tensors.")
        base.written, base.varies = True, base.varies or varies
        self._writes[base] += 1

    def _count_writes(self, tensor: Tensor) -> int:
        """Unlike a tensor's version, this counts in inference mode too."""
        value = self._known(tensor)
        return self._writes[value.base] if value else 0

    def _known(self, tensor: Tensor) -> Value | None:
        reference, value = self._values.get(id(tensor), (None, None))
        return value if reference is not None and reference() is tensor else None

    def _value_of(self, tensor: Tensor) -> Value:
        if value := self._known(tensor):
            return value
        if id(tensor) not in self._reachable or not _torch.is_ordinary(tensor):
            raise Unrecordable("It reads a tensor that is sparse, or comes from outside PyTorch.")
        return self._capture(tensor)

    def _capture(self, tensor: Tensor) -> Value:
        value = self._note(tensor, None, varies=False)
        value.tensor = tensor
        self._given.add(value)
        return value

    def _note(self, tensor: Tensor, base: Value | None, varies: bool) -> Value:
        value = Value(tensor, base, varies)
        self._values[id(tensor)] = weakref.ref(tensor), value  # An id may outlive its tensor.
        return value


def _users_line() -> str | None:
    """The innermost line outside torchmv and PyTorch that the recorded function is running."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not Recorder.record.__code__:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in CORE:
            return f"{os.path.basename(frame.f_code.co_filename)}, line {frame.f_lineno}"
        frame = frame.f_back
    return None
