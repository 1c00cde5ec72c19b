"""A tape as a Python function."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchmv.replay.tape import Call, Tape, Value, aten, mapped

# PyTorch's usual functions reach these kernels sooner than `torch.ops` does.
_ARITHMETIC = {getattr(aten, name).Tensor: getattr(torch, name) for name in ("add", "sub", "mul")}
_FLOATS = (torch.float32, torch.float64)
_FUNCTIONS = {
    **_ARITHMETIC,
    **{getattr(aten, n).default: getattr(torch, n) for n in ("abs", "neg", "exp", "sin", "cos")},
    **{getattr(aten, n).default: getattr(torch, n) for n in ("tanh", "sqrt", "cat", "stack")},
    **{getattr(aten, n).default: getattr(torch, n) for n in ("addmm", "mm", "t", "unsqueeze")},
    aten.div.Tensor: torch.div,
    aten.pow.Tensor_Scalar: torch.pow,
    aten.mean.dim: torch.mean,
    aten.select.int: torch.select,
    aten.squeeze.dim: torch.squeeze,
    aten.expand.default: Tensor.expand,
    aten.view.default: Tensor.view,
}


def constants_of(tape: Tape) -> dict[Value, Tensor]:
    """The tensors that are the same in every step: those captured, and those computed from them."""
    values = [*tape.outputs, *(value for call in tape.calls for value in call.inputs)]
    known = {value: value.tensor for value in values if value.tensor is not None}
    for call in tape.calls:
        if call.constant:
            args, kwargs = mapped(known.__getitem__, (call.args, call.kwargs))
            found = call.op(*args, **kwargs)
            results = zip(call.results, [found] if call.single else found or (), strict=True)
            known.update((value, tensor) for value, tensor in results if value)
    return known


class Function:
    """Replays the calls of a tape that vary, on tensors in the order of ``tape.inputs``."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._names: dict[Value, str] = {}
        self._objects: dict[str, Any] = {}
        calls = [call for call in tape.calls if not call.constant]
        last_use = {value: call for call in calls for value in call.values if not value.constant}
        lines = [f"def replay({', '.join(map(self._text, tape.inputs.values()))}):"]
        for call in calls:
            lines.append(self._statement(call))
            dead = {v for v in call.values if last_use.get(v) is call} - {*tape.outputs}
            lines += [f"del {self._text(value)}" for value in dead]
        lines.append(f"return {self._text(tape.outputs)}")
        self._code = compile("\n    ".join(lines), "<replayed step>", "exec")

    def bound(self) -> Callable[..., list[Tensor]]:
        """The function on constants computed now, so that gradients reach the tensors in them."""
        known = constants_of(self.tape)
        scope: dict[str, Any] = self._objects | {
            name: known[v] for v, name in self._names.items() if v in known
        }
        exec(self._code, scope)
        return scope.pop("replay")

    def _statement(self, call: Call) -> str:
        args: Sequence[Any] = call.args
        of_floats = call.op in _ARITHMETIC and getattr(args[0], "dtype", None) in _FLOATS
        if of_floats and type(args[1]) in (int, float):  # PyTorch would wrap it in every call.
            args = [args[0], torch.tensor(args[1], dtype=args[0].dtype, device="cpu")]
        texts = [*map(self._text, args), *(f"{k}={self._text(v)}" for k, v in call.kwargs.items())]
        names = [self._text(value) if value else "_" for value in call.results]
        target = ", ".join(names) + "," * (not call.single) if names else "_"
        function = (
            _FUNCTIONS.get(call.op, call.op) if isinstance(args[0], Value | list) else call.op
        )
        return f"{target} = {self._text(function)}({', '.join(texts)})"

    def _text(self, item: Any) -> str:
        """Source text for an argument. Everything but lists and values goes in by reference."""
        if isinstance(item, Value):
            return self._names.setdefault(item, f"v{len(self._names)}")
        if isinstance(item, list):
            return f"[{', '.join(map(self._text, item))}]"
        self._objects[name := f"c{len(self._objects)}"] = item
        return name
