"""What a coefficient does with its input, read from the operations that it calls."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_COORDINATEWISE = {"rdiv", "rsub", "rpow", "truediv", "rmul", "radd", "where", "clone", "expand_as"}
_COORDINATEWISE |= {"to", "type_as", "contiguous", "broadcast_tensors"}
_SHAPE_ONLY = {"ones_like", "zeros_like", "full_like", "new_ones", "new_zeros", "new_full"}
_SHAPE_ONLY |= {"shape", "size", "ndim", "dim", "dtype", "device", "len", "numel"}
_UNTRACKED = {"item", "__float__", "tolist", "numpy", "__array__", "tensor", "detach_"}
_ROUNDING = {"round", "floor", "ceil", "trunc", "frac", "floordiv", "floor_divide"}
# These take a tensor in the place of a plain number, which has no derivative.
_TAKE_NUMBERS = {"full", "full_like", "new_full", "linspace", "logspace", "arange", "scalar_tensor"}
# Each operation that ranks values maps to the position of its argument ``dim``, and its default.
_RANKING: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(("max", "min", "amax", "amin", "aminmax", "argmax", "argmin"), (1, None)),
    **dict.fromkeys(("median", "nanmedian"), (1, None)),
    **dict.fromkeys(("quantile", "nanquantile"), (2, None)),
    **dict.fromkeys(("sort", "argsort"), (1, -1)),
    **dict.fromkeys(("kthvalue", "topk"), (2, -1)),
    "msort": (1, 0),
}


class Dataflow(TorchFunctionMode):
    """Follows the values that derive from ``source``.

    Attributes:
        coordinatewise: whether only elementwise operations were applied to them.
        untracked: the operations on them through which no derivative passes.
        rounds: whether they were rounded, so that the result may be a staircase.
        ranks: whether they were sorted, or one of them picked by rank, across the particles.
    """

    def __init__(self, source: Tensor, *unrelated: Tensor) -> None:
        super().__init__()
        self.coordinatewise = True
        self.untracked: set[str] = set()
        self.rounds = self.ranks = False
        self._shape = source.shape
        self._derived = {id(source): source}
        self._unrelated = {id(value): value for value in unrelated}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")
        if name == "new_tensor":  # It takes only a dtype and a device from its first argument.
            name, args = "tensor", args[1:]
        elif name.strip("_") in _SHAPE_ONLY:
            args = args[1:]
        inputs = list(tensors_in([args, list((kwargs or {}).values())]))
        derived = any(id(value) in self._derived for value in inputs)
        # An unknown tensor with a row for each particle may come from code that is not seen here.
        if any(map(self._unexplained, inputs)) or (derived and not is_pointwise(name)):
            self.coordinatewise = False
        if derived and (name.strip("_") in _ROUNDING or any(map(_is_coarse, tensors_in([result])))):
            self.rounds = True
        if name in ("as_tensor", "asarray") and args and isinstance(args[0], list | tuple):
            name = "tensor"
        if derived and (name in _UNTRACKED or name in _TAKE_NUMBERS):
            self.untracked.add(name.strip("_"))
        if derived and name in _RANKING:
            self.ranks |= self._crosses_particles(inputs[0], *_RANKING[name], args, kwargs or {})
        for value in tensors_in([result]):
            (self._derived if derived else self._unrelated)[id(value)] = value
        return result

    def _crosses_particles(
        self, values: Tensor, position: int, default: int | None, args: Any, kwargs: Any
    ) -> bool:
        dims = args[position] if len(args) > position else kwargs.get("dim", kwargs.get("axis"))
        if isinstance(kwargs.get("other", dims), Tensor) or not values.ndim:  # It is elementwise.
            return False
        dims = default if dims is None else dims
        chosen = [dims] if isinstance(dims, int) else dims or range(values.ndim)
        return any(values.shape[dim] % self._shape[-2] == 0 for dim in chosen)

    def _unexplained(self, value: Tensor) -> bool:
        known = id(value) in self._derived or id(value) in self._unrelated
        return not known and value.shape[-2:-1] == self._shape[-2:-1]

    def explains(self, output: Tensor) -> bool:
        """Whether each coordinate of ``output`` depends on that coordinate of the source alone."""
        return self.coordinatewise and not self._unexplained(output)


def _is_coarse(x: Tensor) -> bool:
    return x.dtype in (torch.int32, torch.int64, torch.float16, torch.bfloat16)


def tensors_in(values: Any) -> Iterator[Tensor]:
    """The tensors in nested lists and tuples."""
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


@functools.cache
def is_pointwise(name: str) -> bool:
    """Whether the function of this name acts on each entry alone, and not in place."""
    if name.startswith("__"):
        name = name.strip("_")
    if name in _COORDINATEWISE:
        return True
    packet = getattr(torch.ops.aten, name, None) if name and not name.endswith("_") else None
    if packet is None or not hasattr(packet, "overloads"):
        return False
    tags = [getattr(packet, overload).tags for overload in packet.overloads()]
    reduces = name in ("max", "min")  # these names also cover reductions
    return not reduces and any(torch.Tag.pointwise in some for some in tags)
