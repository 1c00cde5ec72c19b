"""Keeping the undefined entries of a function out of its gradient.

A sum masks what it leaves out, but in a backward pass a zero gradient times an undefined slope is
NaN. A stand-in for an atom does not help against data that the function captures, or against a pair
that is left out. So the operations that may be undefined pass no gradient through the entries that
are not finite. No value changes.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.derivatives.dataflow import tensors_in
from torchmv.derivatives.roots import with_finite_roots
from torchmv.measure import guard

# These elementwise operations may be undefined at finite arguments, or overflow.
_PARTIAL = {"div", "divide", "true_divide", "reciprocal", "pow", "sqrt", "rsqrt", "exp", "expm1"}
_PARTIAL |= {"log", "log2", "log10", "log1p", "xlogy", "acos", "asin", "acosh", "atanh", "lgamma"}
_PARTIAL |= {"__rdiv__", "__rtruediv__", "__rpow__"}
# A finite entry of these results depends on finite entries of the arguments alone.
_LAYERS = {"linear", "matmul", "__matmul__", "__rmatmul__", "einsum", "layer_norm"}
# PyTorch counts these as elementwise, but they may reduce or they only copy entries.
_UNMASKED = {"max", "min", "clone", "where", "masked_fill"}

_innermost: ContextVar[object] = ContextVar("innermost masking", default=None)


def call_masked(f: Callable[..., Any], *arguments: Tensor, in_pairs: bool = False) -> Any:
    """``f(*arguments)``, whose last argument is the atoms, with no gradient where it is undefined.

    Captured data with a row for each atom may be undefined. ``in_pairs`` says that ``f`` itself may
    be so too, since the atoms have no stand-ins.
    """
    if not torch.is_grad_enabled():
        return f(*arguments)
    outer = _innermost.get()
    if isinstance(outer, _Masking) and outer.atoms is arguments[-1]:  # It wraps this very call.
        in_pairs = in_pairs or outer.in_pairs
    masking = _Masking(arguments, in_pairs)
    with _as_innermost(masking), masking:
        return with_finite_roots(f, *arguments) if in_pairs else f(*arguments)


def unmasked() -> contextlib.AbstractContextManager[None]:
    """A block for a nested integral, which looks after itself."""
    return _as_innermost(None)


@contextlib.contextmanager
def _as_innermost(masking: object) -> Iterator[None]:
    token = _innermost.set(masking)
    try:
        yield
    finally:
        _innermost.reset(token)


class _Masking(TorchFunctionMode):
    """Masks the operations on suspects, which are the tensors that may be undefined at an atom."""

    def __init__(self, arguments: tuple[Tensor, ...], in_pairs: bool) -> None:
        super().__init__()
        self.atoms = arguments[-1]
        self._size = self.atoms.shape[-2]
        self.in_pairs = in_pairs
        # These are no suspects. Holding them keeps their ids from being used again.
        self._defined = {id(x): x for x in arguments}
        if in_pairs and guard.can_raise(self.atoms):
            with _torch.without_function_modes():
                if _torch.any_set(~self.atoms.isfinite()):
                    del self._defined[id(self.atoms)]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _innermost.get() is not self:
            return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        tensors = list(tensors_in(args))
        if not (any(map(self._is_suspect, tensors)) or self._may_fail(name, args)):
            result = func(*args, **kwargs)
            self._defined.update((id(x), x) for x in tensors_in([result]))
            return result
        writes = kwargs.get("inplace") or kwargs.get("out") is not None
        if writes or not any(map(_is_tracked, tensors)):
            return func(*args, **kwargs)
        operation = functools.partial(func, **kwargs)
        if name in _LAYERS:
            return _masked_layer(operation, args)
        return _masked(operation, args, name) if _is_elementwise(name) else operation(*args)

    def _is_suspect(self, x: Tensor) -> bool:
        return id(x) not in self._defined and self._size in x.shape

    def _may_fail(self, name: str, args: Any) -> bool:
        """Whether the operation may be undefined at some pairs, though its arguments are not."""
        if not (self.in_pairs and name in _PARTIAL):
            return False
        second = args[1] if len(args) > 1 else None
        if name == "div":
            return isinstance(second, Tensor) and self._size in second.shape
        return not (name == "pow" and isinstance(second, int) and second > 0)


@functools.cache
def _is_elementwise(name: str) -> bool:
    """Whether the operation acts on each entry alone, and writes to none of its arguments."""
    packet = None if name.endswith("_") else getattr(torch.ops.aten, name, None)
    overloads: list[str] = getattr(packet, "overloads", list)()
    is_tagged = any(torch.Tag.pointwise in getattr(packet, each).tags for each in overloads)
    return name in _PARTIAL or (is_tagged and name not in _UNMASKED)


def _is_tracked(x: object) -> bool:
    """Whether a backward pass may reach ``x``, or its tangent as under Milstein's scheme."""
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        return False
    if _torch.needs_gradient(x):
        return True
    with _torch.without_function_modes():
        return _torch.in_dual_level() and _torch.needs_gradient(unpack_dual(x).tangent)


def _detached(x: Any) -> Any:
    return torch.ops.aten.detach(x) if isinstance(x, Tensor) else x


def _masked(operation: Callable[..., Any], args: Any, name: str) -> Any:
    """An elementwise operation, with a gradient only where it and its arguments are finite."""
    fixed = [_detached(x) for x in args]
    plain = operation(*fixed)
    if not (isinstance(plain, Tensor) and plain.is_floating_point()):
        return operation(*args)
    defined = plain.isfinite()
    if name in ("pow", "atan2"):  # These may be finite at infinity, where they have no slope.
        defined = functools.reduce(
            torch.logical_and, (x.isfinite() for x in tensors_in(fixed)), defined
        )

    def gated(x: Any, constant: Any) -> Any:
        if not _is_tracked(x):
            return x
        return torch.where(defined, x.to(plain.dtype), constant.to(plain.dtype))

    return operation(*map(gated, args, fixed))


def _masked_layer(operation: Callable[..., Any], args: Any) -> Any:
    """An operation that sums over atoms in its backward pass, with 0 for what is not finite."""

    def filled(x: Any) -> Any:
        is_real = isinstance(x, Tensor) and x.is_floating_point() and x.layout is torch.strided
        return torch.where(x.isfinite(), x, 0) if is_real else x

    plain = operation(*map(_detached, args))
    return torch.where(plain.isfinite(), operation(*map(filled, args)), plain)
