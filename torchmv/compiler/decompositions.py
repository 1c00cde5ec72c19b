"""Replacements for the products and sums whose compiled code would be slow or inexact."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch, devices

aten = torch.ops.aten
Decompositions = dict[Any, Callable[..., Any]]

_THIN = 4
# Float32 sums of more terms than this are accumulated in float64.
_LONG_SUM = 256
# Vectorised code splits a contiguous sum into at least this many partial sums.
_LANES = 4


def _thin_product(a: Tensor, b: Tensor) -> Any:
    """Write a matrix product with a small dimension as a sum, which the compiler can fuse."""
    if min(*a.shape, *b.shape) > _THIN or a.dtype.itemsize < 4 or a.dtype == torch.int32:
        return NotImplemented
    if b.shape[1] < len(a) < len(b):  # In a weight's gradient, vectorise along the longer side.
        return (b.unsqueeze(-1) * a.mT.unsqueeze(-2)).sum(0).mT.contiguous()
    return (a.unsqueeze(-1) * b).sum(-2)


def _thin_affine(bias: Tensor, a: Tensor, b: Tensor, **factors: Any) -> Any:
    product = NotImplemented if factors else _thin_product(a, b)
    return product if product is NotImplemented else bias + product


def _in_float64(op: Any, terms: Callable[..., int], *args: Any, **kwargs: Any) -> Any:
    """Carry out a long float32 reduction on a CPU in float64.

    The compiler adds term by term, so rounding errors build up. Eager PyTorch adds pairwise.
    """
    x = args[0]
    short = x.dtype != torch.float32 or not devices.runs_cpp(x.device) or terms(*args) <= _LONG_SUM
    if short or kwargs.get("dtype") not in (None, torch.float32):
        return NotImplemented
    kwargs.pop("dtype", None)
    result = op(*(arg.double() if isinstance(arg, Tensor) else arg for arg in args), **kwargs)
    return result.float() if isinstance(result, Tensor) else tuple(part.float() for part in result)


def _along(x: Tensor, dims: Any = None, *_: Any) -> int:
    """How many terms are added one after another in a reduction of ``x`` over ``dims``."""
    dims = [dims] if isinstance(dims, int) else dims
    if not (dims and x.ndim):
        return x.numel()
    terms, after = math.prod(x.shape[dim] for dim in dims), x.shape[dims[-1] % x.ndim + 1 :]
    return terms // _LANES if after.numel() == 1 and x.is_contiguous() else terms


_ALONG_DIMENSIONS = (
    *(aten.sum.default, aten.sum.dim_IntList, aten.mean.default, aten.mean.dim),
    *(aten.var.correction, aten.var_mean.correction, aten.std.correction, aten.std_mean.correction),
    *(aten.logsumexp.default, _torch.operator("_softmax"), _torch.operator("_log_softmax")),
)
# For each reduction, the number of its terms as a function of its arguments.
_REDUCTIONS: dict[Any, Callable[..., int]] = {
    aten.dot.default: lambda a, b: len(b),
    aten.mv.default: lambda a, b: len(b),
    aten.bmm.default: lambda a, b: a.shape[2] if a.shape[1] == b.shape[2] == 1 else 0,
    aten.linalg_vector_norm.default: lambda x, order=2, *rest: _along(x, *rest),
}
_REDUCTIONS.update(dict.fromkeys(_ALONG_DIMENSIONS, _along))

DECOMPOSITIONS: Decompositions = {
    aten.mm.default: _thin_product,
    aten.addmm.default: _thin_affine,
    **{op: functools.partial(_in_float64, op, terms) for op, terms in _REDUCTIONS.items()},
}
