"""Roots whose slope at zero counts as zero.

A root has an infinite slope at zero, which autograd turns into NaN. Ordinary models meet that
point: a standard deviation from a point start, a clamped square root, the distance of a particle
from itself. Under `FiniteRoots` their values stay as they are, and all derivatives are zero there.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.outer_modes import uncompiled

_values_only: ContextVar[bool] = ContextVar("values only", default=False)


def finite_sqrt(x: Tensor) -> Tensor:
    """The square root, with all derivatives 0 where ``x`` is 0."""
    zero = x == 0
    return x.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _power(x: Any, exponent: Any) -> Tensor | None:
    """A fractional power below 2 has an infinite first or second derivative at zero."""
    if isinstance(exponent, Tensor) and exponent.is_floating_point():
        zero = (x == 0) & (exponent > 0) & (exponent != 1)
        return torch.where(zero, 1, x).pow(exponent).masked_fill(zero, 0)
    if isinstance(exponent, Real) and 0 < float(exponent) < 2 and exponent != 1:
        zero = x == 0
        return x.masked_fill(zero, 1).pow(exponent).masked_fill(zero, 0)
    return None


def _hypot(a: Tensor, other: Tensor) -> Tensor:
    zero = (a == 0) & (other == 0)
    return torch.hypot(a + zero, other).masked_fill(zero, 0)


def _norm(x: Tensor, p: Any = None, dim: Any = None, keepdim: bool = False, **more: Any) -> Any:
    order = more.pop("ord", p)
    if order not in (None, 2, "fro") or any(value is not None for value in more.values()):
        return None
    return finite_sqrt(x.square().sum(dim, keepdim))


def _linalg_norm(x: Tensor, ord: Any = None, dim: Any = None, *args: Any, **more: Any) -> Any:
    of_matrices = x.ndim == 2 if dim is None else not isinstance(dim, int) and len(dim) == 2
    return None if of_matrices and ord == 2 else _norm(x, ord, dim, *args, **more)


Rules = dict[Any, Callable[..., Tensor | None]]

# Each rule gives the function's value, or None where PyTorch's own derivatives are finite.
ROOTS: Rules = {
    **dict.fromkeys((torch.sqrt, Tensor.sqrt), finite_sqrt),
    **dict.fromkeys((torch.pow, Tensor.pow, Tensor.__pow__), _power),
    **dict.fromkeys((torch.hypot, Tensor.hypot), _hypot),
}
# These have a finite slope at zero, but the gradient of that slope is NaN.
NORMS: Rules = {
    **dict.fromkeys((torch.norm, Tensor.norm, torch.linalg.vector_norm), _norm),
    **dict.fromkeys(
        (torch.std, Tensor.std), lambda *args, **more: finite_sqrt(torch.var(*args, **more))
    ),
    **dict.fromkeys((torch.dist, Tensor.dist), lambda a, other, p=2: _norm(a - other, p)),
    torch.linalg.norm: _linalg_norm,
}


def apply_rule(rules: Rules, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    """``func(*args, **kwargs)`` by its rule, or None if no rule applies."""
    if not (args and isinstance(args[0], Tensor) and args[0].is_floating_point()):
        return None
    return None if kwargs.get("out") is not None else rules[func](*args, **kwargs)


class FiniteRoots(TorchFunctionMode):
    """Applies the rules of `ROOTS` to the tensors through which gradients flow."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        applies = func in ROOTS and any(map(_torch.needs_gradient, args))
        result = apply_rule(ROOTS, func, args, kwargs or {}) if applies else None
        return func(*args, **(kwargs or {})) if result is None else result


def with_finite_roots(f: Callable[..., Any], *args: Any) -> Any:
    """``f(*args)``, with a finite gradient where it takes the root of zero."""
    if not torch.is_grad_enabled() or _values_only.get():
        return f(*args)
    return _under_finite_roots(f, *args)


@uncompiled
def _under_finite_roots(f: Callable[..., Any], *args: Any) -> Any:
    with FiniteRoots():
        return f(*args)


def wants_values_only() -> bool:
    """Whether a block of `values_only` is running, as it is in each trial of a model."""
    return _values_only.get()


@contextlib.contextmanager
def values_only() -> Iterator[None]:
    """Switch `with_finite_roots` off, to save time in a block that no backward pass will reach."""
    token = _values_only.set(True)
    try:
        yield
    finally:
        _values_only.reset(token)
