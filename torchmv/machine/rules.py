"""ATen's reductions, products and rearrangements on arrays of terms.

Each rule takes the `Space` and then ATen's arguments, with an `Operand` for each tensor.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv.machine.arrays import ATOMS, PARTICLES, Array, Operand, Space, elementwise
from torchmv.machine.terms import Term, Unsupported

Dims = int | Sequence[int] | None


def combine(space: Space, f: Callable[..., Term], *operands: Operand) -> Array:
    """``f`` at each index of the broadcast operands."""
    arrays = space.aligned(operands)
    space.terms.require_room(np.broadcast(*(each.terms for each in arrays)).size)
    shape = tuple(map(max, zip(*(each.shape for each in arrays), strict=True)))
    return Array(elementwise(f, *(each.terms for each in arrays)), arrays[0].labels, shape)


def _dims(x: Operand, dims: Dims) -> list[int]:
    chosen = [dims] if isinstance(dims, int) else dims or range(len(x.shape))
    return sorted((dim % len(x.shape) for dim in chosen), reverse=True) if x.shape else []


def _reduce(
    op: str, space: Space, x: Array, dims: Dims = None, keepdim: bool = False, **_: Any
) -> Array:
    x, chosen = space.expanded(x), _dims(x, dims)
    terms, labels, shape = x.terms, list(x.labels), list(x.shape)
    for dim in chosen:
        if not labels[dim]:
            terms = np.frompyfunc(lambda a, b: a(op, b), 2, 1).reduce(terms, dim, keepdims=True)
        elif labels[dim] == ATOMS:
            terms = elementwise(functools.partial(space.terms.over_atoms, op), terms)
        elif labels[dim] == PARTICLES and ATOMS not in labels:
            terms = elementwise(functools.partial(space.terms.over_particles, op), terms)
        else:
            raise Unsupported("It sums over replicas, or over the first particle of the pairs.")
        labels[dim], shape[dim] = (), 1
    kept = [dim for dim in range(len(shape)) if keepdim or dim not in chosen]
    terms = terms.reshape([terms.shape[dim] for dim in kept])
    return Array(terms, tuple(labels[dim] for dim in kept), tuple(shape[dim] for dim in kept))


_sum, _max, _min = (functools.partial(_reduce, op) for op in ("add", "max", "min"))


def _count(x: Array, dims: Dims) -> int:
    return math.prod(x.shape[dim] for dim in _dims(x, dims))


def _mean(space: Space, x: Array, dims: Dims = None, keepdim: bool = False, **_: Any) -> Array:
    return combine(space, lambda total: total / _count(x, dims), _sum(space, x, dims, keepdim))


def _spread(
    root: bool,
    space: Space,
    x: Array,
    dims: Dims = None,
    *,
    correction: Any = None,
    keepdim: bool = False,
) -> Array:
    """The variance, or its ``root``.

    PyTorch computes both in float64. To match that in float32, the deviations are scaled so that
    their squares stay in range, and their sum corrects for the rounding of the mean.
    """
    count = _count(x, dims)
    degrees = max(0, count - (1 if correction is None else correction))
    deviations = combine(space, Term.__sub__, x, _mean(space, x, dims, True))

    def sum_of_squares(values: Array) -> Array:
        return _sum(space, combine(space, lambda a: a * a, values), dims, keepdim)

    if space.terms.dtype == torch.float64:
        variance = combine(space, lambda squares: squares / degrees, sum_of_squares(deviations))
        return combine(space, lambda a: a("sqrt"), variance) if root else variance

    def rescaled(squares: Term, total: Term, scale: Term) -> Term:
        variance = (squares - total * total / count)("max", 0) / degrees
        return variance("sqrt") * scale if root else variance * scale * scale

    sizes = combine(space, lambda a: a("abs")("max", torch.finfo(torch.float32).tiny), x)
    scaled = combine(space, Term.__truediv__, deviations, _max(space, sizes, dims, True))
    totals = sum_of_squares(scaled), _sum(space, scaled, dims, keepdim)
    return combine(space, rescaled, *totals, _max(space, sizes, dims, keepdim))


def _norm(
    space: Space, x: Array, order: float = 2, dims: Dims = None, keepdim: bool = False, **_: Any
) -> Array:
    if order != 2:
        raise Unsupported("It takes a norm other than the Euclidean one.")
    if _count(x, dims) == 1:  # PyTorch takes no square, which could leave the range.
        return _max(space, combine(space, lambda a: a("abs"), x), dims, keepdim)
    squares = _sum(space, combine(space, lambda a: a * a, x), dims, keepdim)
    return combine(space, lambda total: total("sqrt"), squares)


def _softmax(space: Space, x: Array, dim: int, _: bool) -> Array:
    weights = combine(space, lambda a, top: (a - top)("exp"), x, _max(space, x, dim, True))
    return combine(space, lambda a, total: a / total, weights, _sum(space, weights, dim, True))


def _unsqueezed(x: Operand, dim: int) -> Operand:
    return x.unsqueeze(dim) if isinstance(x, Tensor) else x.unsqueezed(dim)


def _product(space: Space, a: Operand, b: Operand) -> Array:
    """A matrix product, which may be batched."""
    return _sum(space, combine(space, Term.__mul__, _unsqueezed(a, -1), _unsqueezed(b, -3)), -2)


def _affine(
    space: Space, bias: Operand, a: Operand, b: Operand, *, beta: float = 1, alpha: float = 1
) -> Array:
    if beta == 0 or alpha == 0:  # PyTorch then ignores a NaN in that part.
        raise Unsupported("It ignores a product or its bias.")
    return combine(space, lambda c, ab: ab * alpha + c * beta, bias, _product(space, a, b))


def _coordinates(space: Space, x: Array, dims: Sequence[int]) -> Array:
    """The array written out along ``dims``, which must not count particles or replicas."""
    if any(x.labels[dim] for dim in dims):
        raise Unsupported("It rearranges the particles.")
    shape = list(x.terms.shape)
    for dim in dims:
        shape[dim] = x.shape[dim]
    space.terms.require_room(math.prod(shape))
    return x.holding(np.broadcast_to(x.terms, shape))


def _cat(space: Space, parts: Sequence[Operand], dim: int = 0) -> Array:
    arrays = [_coordinates(space, each, [dim]) for each in space.aligned(parts)]
    shape = list(map(max, zip(*(each.terms.shape for each in arrays), strict=True)))
    terms = []
    for each in arrays:
        shape[dim] = each.shape[dim]
        terms.append(np.broadcast_to(each.terms, shape))
    return arrays[0].holding(np.concatenate(terms, dim))


def _flip(space: Space, x: Array, dims: Sequence[int]) -> Array:
    return x.holding(np.flip(_coordinates(space, x, dims).terms, tuple(dims)))


def _roll(space: Space, x: Array, shifts: Sequence[int], dims: Sequence[int] = ()) -> Array:
    if not dims:
        raise Unsupported("It rolls the flattened particles.")
    return x.holding(np.roll(_coordinates(space, x, dims).terms, tuple(shifts), tuple(dims)))


def _index_select(space: Space, x: Operand, dim: int, index: Operand) -> Array:
    if (
        isinstance(x, Tensor)
        or not isinstance(index, Tensor)
        or index.ndim != 1
        or index.is_floating_point()
    ):
        raise Unsupported("It looks a value up.")
    return x.holding(_coordinates(space, x, [dim]).terms.take(index.tolist(), dim))


def _index(space: Space, x: Operand, indices: Sequence[Operand | None]) -> Array:
    *skipped, index = indices
    if any(each is not None for each in skipped) or getattr(index, "itemsize", 1) == 1:
        raise Unsupported("It takes a mask, or several indices at once.")
    assert index is not None
    return _index_select(space, x, len(skipped), index)


def _diag_embed(
    space: Space, x: Array, offset: int = 0, first: int = -2, second: int = -1
) -> Array:
    if (offset, first, second) != (0, -2, -1):
        raise Unsupported("It fills another diagonal than the main one.")
    x = _coordinates(space, x, [-1]).unsqueezed(-1)
    zero = np.array(space.terms.number(0))
    return x.holding(np.where(np.eye(x.shape[-2], dtype=bool), x.terms, zero))


RULES: dict[str, Callable[..., Array]] = {
    "sum": _sum,
    "mean": _mean,
    "amax": _max,
    "amin": _min,
    "var": functools.partial(_spread, False),
    "std": functools.partial(_spread, True),
    "linalg_vector_norm": _norm,
    "_softmax": _softmax,
    "mm": _product,
    "bmm": _product,
    "mv": lambda space, a, b: _sum(space, combine(space, Term.__mul__, a, b), -1),
    "addmm": _affine,
    "cat": _cat,
    "stack": lambda space, parts, dim=0: _cat(space, [_unsqueezed(x, dim) for x in parts], dim),
    "flip": _flip,
    "roll": _roll,
    "index": _index,
    "index_select": _index_select,
    "diag_embed": _diag_embed,
}
