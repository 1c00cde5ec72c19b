"""A map over tiles that stays tiled under differentiation.

Autograd would keep every tile for the backward pass. `torch.utils.checkpoint` cannot help inside
`torch.func.jvp`, where Milstein's scheme evaluates the diffusion, so the tiles are recomputed by
an autograd function with its own forward-mode rule.

That function replays the tensor operations of a tile instead of calling the kernel again: by the
backward pass, the kernel's Python variables may hold other values, as the variable of a loop does.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.derivatives.forward_rules import present_rules
from torchmv.derivatives.roots import with_finite_roots

Tile = Callable[..., Tensor]

# Operations that hand values to Python or use autograd's graph, so that a replay would go wrong.
_UNREPEATABLE = {"bool", "int", "float", "complex", "index", "item", "tolist", "numpy", "array"}
_UNREPEATABLE |= {"equal", "allclose", "is_nonzero", "contains"}
_UNREPEATABLE |= {"grad", "backward", "requires_grad", "set", "register_hook"}


def map_tiles(
    tile: Callable[[slice], Tensor], tiles: Sequence[slice], axis: int, recompute: bool
) -> Tensor:
    """``tile(rows)`` for all ``tiles``, joined along ``axis``. Only the last may be shorter.

    ``tile`` must index with ``rows`` itself, and with ``recompute`` it must change no state and
    draw no random number. Without it, or where a replay would fail, autograd keeps all tiles.
    """
    if recompute and torch.is_grad_enabled():
        last = _Tape.of(tile, tiles[-1])
        if last.repeatable and any(map(_torch.needs_gradient, last.inputs)):
            full = _Tape.of(tile, tiles[0])
            # Code that the tape cannot see shows as inputs that are new in each call.
            if full.repeatable and list(map(id, full.inputs)) == list(map(id, last.inputs)):
                inputs, last.inputs, full.inputs = full.inputs, [], []

                def replay(rows: slice, *values: Tensor) -> Tensor:
                    return (last if rows == tiles[-1] else full).replay(rows, values)

                # A replay fails where a size depends on values, as that of a selection does.
                with contextlib.suppress(RuntimeError, IndexError):
                    return _Recomputed.apply(replay, _Layout(tiles, axis), *inputs)
    return _join(map(tile, tiles), axis)


def _join(parts: Iterable[Tensor], axis: int) -> Tensor:
    # Join the parts early, since small results among large temporaries fragment the heap.
    pending: list[Tensor] = []
    for part in parts:
        if len(pending) == 16:
            pending = [torch.cat(pending, axis)]
        pending.append(part)
    return torch.cat(pending, axis)


def _autocast_dtype(device: str) -> torch.dtype | None:
    return torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else None


def _walk(visit: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, list):
        return [_walk(visit, item) for item in value]
    if isinstance(value, tuple) and not isinstance(value, torch.Size):
        return tuple(_walk(visit, item) for item in value)
    if isinstance(value, dict):
        return {key: _walk(visit, item) for key, item in value.items()}
    return visit(value)


def _tensors(result: Any) -> list[Tensor]:
    leaves: list[Any] = []
    _walk(leaves.append, result)
    return [leaf for leaf in leaves if isinstance(leaf, Tensor)]


@dataclass(frozen=True)
class _Slot:
    """A placeholder on a tape for the rows, an input or a result."""

    kind: str
    index: int = 0


class _Tape(TorchFunctionMode):
    """The operations of one tile, as a function of its rows and of the tensors that it reads."""

    def __init__(self, rows: slice) -> None:
        super().__init__()
        self.inputs: list[Tensor] = []
        self.repeatable = True
        self._calls: list[tuple[Any, Any, torch.dtype | None]] = []
        self._results, self._has_rows, self._device = 0, False, "cpu"
        self._output = _Slot("result")
        self._slots: dict[int, tuple[_Slot, Any]] = {id(rows): (_Slot("rows"), rows)}

    @classmethod
    def of(cls, tile: Callable[[slice], Tensor], rows: slice) -> Self:
        with cls(rows) as tape:
            output = tile(rows)
        tape._output = tape._slot(output)
        tape.repeatable &= tape._has_rows
        tape._slots.clear()
        return tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        arguments = _walk(self._slot, (args, kwargs or {}))
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        # Autograd is off inside a custom autograd function, whose rules a replay would lose.
        if not torch.is_grad_enabled() or (
            name.strip("_") in _UNREPEATABLE and name not in ("bool", "int", "float")
        ):
            self.repeatable = False
        if (made := _tensors(result)) or result is None:
            self._calls.append((func, arguments, _autocast_dtype(self._device)))
        for value in made:
            self._slots[id(value)] = _Slot("result", self._results), value
            self._results += 1
        return result

    def _slot(self, value: Any) -> Any:
        if isinstance(value, Tensor) and id(value) not in self._slots:
            self._slots[id(value)] = _Slot("input", len(self.inputs)), value
            self.inputs.append(value)
            self.repeatable &= value.layout is torch.strided
            self._device = "cuda" if value.is_cuda else self._device
        slot = self._slots.get(id(value), (value,))[0]
        self._has_rows |= isinstance(value, slice) and slot is not value
        return slot

    def replay(self, rows: slice, inputs: Sequence[Tensor]) -> Tensor:
        results: list[Tensor] = []
        values: dict[str, Sequence[Any]] = {"rows": [rows], "input": inputs, "result": results}

        def fill(value: Any) -> Any:
            return values[value.kind][value.index] if isinstance(value, _Slot) else value

        for func, arguments, dtype in self._calls:
            args, kwargs = _walk(fill, arguments)
            if dtype == _autocast_dtype(self._device):
                results += _tensors(func(*args, **kwargs))
                continue
            # The backward pass runs outside the autocast block of the forward pass.
            with torch.autocast(self._device, dtype, dtype is not None, cache_enabled=False):
                results += _tensors(func(*args, **kwargs))
        return fill(self._output)


class _Layout:
    """The tiles and their axis. This is a class because `torch.func` would take a tuple apart."""

    def __init__(self, tiles: Sequence[slice], axis: int) -> None:
        self.tiles, self.axis, self.forward_rules = tiles, axis, present_rules()


def _smooth(values: Sequence[Tensor]) -> list[int]:
    """The positions of the tensors that can have a derivative."""
    return [k for k, value in enumerate(values) if value.is_floating_point() or value.is_complex()]


def _restricted(tile: Tile, rows: slice, values: Sequence[Tensor], free: list[int]) -> Tile:
    """The tile as a function of the values at the positions ``free``."""

    def restricted(*some: Tensor) -> Tensor:
        given = dict(zip(free, some, strict=True))
        return tile(rows, *(given.get(k, value) for k, value in enumerate(values)))

    return restricted


class _Recomputed(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tile: Tile, layout: _Layout, *values: Tensor) -> Tensor:
        return _join((tile(rows, *values) for rows in layout.tiles), layout.axis)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.tile, ctx.layout, *values = inputs
        ctx.save_for_backward(*values)
        ctx.save_for_forward(*values)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        values, before = ctx.saved_tensors, (slice(None),) * ctx.layout.axis
        free = _smooth(values)
        totals = {k: torch.zeros_like(values[k]) for k in free}
        for rows in ctx.layout.tiles:
            tile = _restricted(ctx.tile, rows, values, free)
            finite = functools.partial(with_finite_roots, tile)
            pull = torch.func.vjp(finite, *(values[k] for k in free))[1]
            parts = pull(gradients[0][(*before, rows)])
            totals = {k: totals[k] + part for k, part in zip(free, parts, strict=True)}
        return None, None, *map(totals.get, range(len(values)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        values, tile = ctx.saved_tensors, ctx.tile
        count, free = len(values), _smooth(values)

        def derivative(rows: slice, *both: Tensor) -> Tensor:
            primals = tuple(both[k].contiguous() for k in free)

            def restricted(*some: Tensor) -> Tensor:
                with ctx.layout.forward_rules():
                    return _restricted(tile, rows, both[:count], free)(*some)

            return torch.func.jvp(restricted, primals, both[count:])[1]

        return _Recomputed.apply(derivative, ctx.layout, *values, *(tangents[2 + k] for k in free))
