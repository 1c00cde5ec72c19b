"""Keeping each tangent in the dtype of its value.

PyTorch gives a float64 tangent to the product of a float32 scalar and a Python number, and a tensor
that is written in place takes over the tangent of its source. A later matrix product then fails.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmv import _torch
from torchmv.derivatives.dataflow import is_pointwise

_IN_PLACE = {Tensor.copy_, Tensor.__setitem__, Tensor.add_, Tensor.sub_, Tensor.subtract_}
_IN_PLACE |= {Tensor.mul_, Tensor.multiply_, Tensor.div_, Tensor.divide_, Tensor.true_divide_}
_IN_PLACE |= {Tensor.addcmul_, Tensor.addcdiv_, Tensor.pow_}
_IN_PLACE |= {Tensor.clamp_, Tensor.clip_, Tensor.clamp_min_, Tensor.clamp_max_}
# These have less precision than a Python number.
_NARROW = {torch.float32, torch.complex64, torch.float16, torch.bfloat16}


def call_with_matching_tangents(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """``func(*args, **kwargs)``, with a tangent in the dtype of the result."""
    if func in _IN_PLACE and args[0].is_floating_point():
        args = [each.to(args[0].dtype) if _may_be_dual(each) else each for each in args]
    result = func(*args, **kwargs)
    if not _may_be_dual(result) or any(result is each for each in args):
        return result
    narrow_scalar = result.ndim == 0 and result.dtype in _NARROW
    operands = [*args, *kwargs.values()]
    promoted = any(isinstance(x, Tensor) and _is_other_float(x, result) for x in operands)
    if not (narrow_scalar or promoted):
        return result
    pointwise = is_pointwise(getattr(func, "__name__", ""))
    if narrow_scalar and result.requires_grad and not pointwise:
        # The model's own backward pass multiplies scalars too, out of sight of these rules.
        result.register_hook(lambda gradient: None if gradient is None else _recast(gradient))
    if not _torch.in_forward_mode():  # The model's own `vmap` or `grad` hides the tangent.
        return _recast(result) if pointwise else result
    tangent = unpack_dual(result).tangent
    return result if tangent is None or tangent.dtype == result.dtype else _recast(result)


def _may_be_dual(value: Any) -> bool:
    inexact = isinstance(value, Tensor) and (value.is_floating_point() or value.is_complex())
    return inexact and value.layout is torch.strided and _torch.is_transformed(value)


def _is_other_float(operand: Tensor, result: Tensor) -> bool:
    return operand.dtype != result.dtype and operand.is_floating_point()


def _recast(value: Tensor) -> Tensor:
    """A copy in the same dtype, which converts the tangent under any nesting of transforms."""
    return value.to(value.dtype, copy=True)
