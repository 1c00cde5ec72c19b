"""Rules under which forward-mode autograd gives the true slope of a coefficient's values.

A scheme needs that slope however the coefficient was written. So `detach` and inference mode stop
only the gradients of the backward pass here, and not the derivative that the scheme takes.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import make_dual, unpack_dual
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.derivatives import arithmetic, roots
from torchmv.derivatives.substitutes import SUBSTITUTES
from torchmv.derivatives.tangent_dtypes import call_with_matching_tangents

_DETACHING = {Tensor.detach, torch.detach, Tensor.data.__get__}  # type: ignore[attr-defined]
_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
# The fused kernels of attention have no forward derivative.
_ATTENTION = {functional.scaled_dot_product_attention, functional.multi_head_attention_forward}
_TO_NUMPY = {Tensor.numpy, Tensor.__array__, Tensor.tolist}
_REWRITTEN = roots.ROOTS | roots.NORMS | SUBSTITUTES
_in_force: ContextVar[bool] = ContextVar("forward rules", default=False)


@contextlib.contextmanager
def forward_rules() -> Iterator[None]:
    """Apply the rules within the body of a function that `torch.func.jvp` differentiates."""
    token = _in_force.set(True)
    try:
        with _torch.nested_autograd(), _torch.unoptimised_scripts(), _Rules():
            yield
    finally:
        _in_force.reset(token)


def present_rules() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context that brings back the present rules, for operations that are replayed later."""
    return forward_rules if _in_force.get() else contextlib.nullcontext


class _Rules(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self._inference = torch.is_inference_mode_enabled()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, result = kwargs or {}, None
        if torch.is_inference_mode_enabled() and not self._inference:
            with torch.inference_mode(False), torch.no_grad():
                return self.__torch_function__(func, types, args, kwargs)
        if func in arithmetic.OPERATIONS:
            result = _arithmetic(func, args, kwargs)
        elif func in _REWRITTEN:
            result = roots.apply_rule(_REWRITTEN, func, args, kwargs)
        elif func in _DETACHING:
            result = _detached_with_tangent(*args) if args and _torch.in_forward_mode() else None
        elif func == _REQUIRES_GRAD and _torch.in_forward_mode():
            _show_outer_gradient(*args)
        elif func in _TO_NUMPY and _torch.unwrapped(args[0]).shape == args[0].shape:
            with _torch.plain_tensors():  # `check_diffusion` sees if that loses a derivative.
                return func(_torch.unwrapped(args[0]), *args[1:], **kwargs)
        elif func in _ATTENTION:
            with sdpa_kernel(SDPBackend.MATH):
                return func(*args, **kwargs)
        return call_with_matching_tangents(func, args, kwargs) if result is None else result


class OwnTangents(TorchFunctionMode):
    """Applies the rules of `arithmetic` in a model's own `jvp`, as PyTorch's cannot be traced."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        applies = func in arithmetic.OPERATIONS and not _in_force.get()
        result = _arithmetic(func, args, kwargs) if applies else None
        return func(*args, **(kwargs or {})) if result is None else result


def _arithmetic(func: Any, args: Any, kwargs: Any) -> Tensor | None:
    applies = len(args) == 2 and not kwargs and _has_only_tangents(args)
    return arithmetic.with_constant_operand(func, *args) if applies else None


def _has_only_tangents(operands: tuple[Any, ...]) -> bool:
    """Whether `jvp` is the innermost transform, and no operand is meant for `autograd.grad`."""
    return _torch.in_forward_mode() and not any(
        _torch.is_transformed(x) and x.requires_grad for x in operands if isinstance(x, Tensor)
    )


def _show_outer_gradient(x: Tensor) -> None:
    """Set ``requires_grad`` where `jvp` hides it. A coefficient might otherwise detach ``x``."""
    if _torch.needs_gradient(x) and not x.requires_grad:
        x.requires_grad_()


def _detached_with_tangent(x: Tensor) -> Tensor | None:
    primal, tangent = unpack_dual(x) if x.is_floating_point() else (x, None)
    return None if tangent is None else make_dual(primal.detach(), tangent.detach())
