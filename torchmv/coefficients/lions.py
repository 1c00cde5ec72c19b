"""The Lions derivative of a function of a measure, as a full tensor."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv import memory
from torchmv.coefficients.trial import trial
from torchmv.derivatives.directional import products
from torchmv.errors import ShapeError
from torchmv.measure.empirical import EmpiricalMeasure

_DIRECTIONS_AT_ONCE = 128


def lions_derivative(
    f: Callable[[Tensor, EmpiricalMeasure], Tensor],
    x: Tensor,
    mu: EmpiricalMeasure | Tensor | None = None,
) -> Tensor:
    """Dᴸf(xᵢ, μ)(yⱼ) at every point xᵢ and every atom yⱼ. It costs N·d evaluations of ``f``.

    Args:
        f: ``f(x, mu)``, of shape ``(..., n or 1, k)``; ``k`` may be several dimensions.
        x: the points, ``(..., n, d)``.
        mu: the measure or its atoms ``(..., N, d)``. By default, the measure of ``x``.

    Returns:
        ``(..., n, N, k, d)``: entry [i, j, k, l] is the derivative of fₖ(xᵢ, μ) in coordinate l of
        atom j, times N.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[1.0], [3.0]])
        >>> mv.lions_derivative(lambda x, mu: mu.var(), x)[0].flatten()  # 2 (y − mean)
        tensor([-2.,  2.])
    """
    if not isinstance(mu, EmpiricalMeasure):
        mu = EmpiricalMeasure(x if mu is None else mu)
    if mu.weights is not None:
        raise ValueError(
            "lions_derivative needs a measure with equal weights. Pass the ordinary measure, and "
            "call mu.where or mu.weighted inside f."
        )
    atoms, constant = mu.atoms, mu.constant_coordinates

    def at(y: Tensor) -> Tensor:
        return f(x, EmpiricalMeasure(y, constant_coordinates=constant))

    with trial(f):
        value, axis = at(atoms), atoms.ndim - 2
    *replicas, size, d = atoms.shape
    if value.ndim < atoms.ndim or value.shape[axis] not in (1, x.shape[-2]):
        raise ShapeError(
            f"f must map points {tuple(x.shape)} to (..., n, k), got {tuple(value.shape)}."
        )
    shape = (*replicas, x.shape[-2], *value.shape[axis + 1 :])
    nbytes = 3 * torch.Size(shape).numel() * size * d * atoms.element_size()
    memory.require(nbytes, "this Lions derivative", "Pass fewer points x.", atoms.device)
    index, parts = torch.arange(size * d, device=atoms.device), []
    for some in index.split(_DIRECTIONS_AT_ONCE):
        units = (some.unsqueeze(-1) == index).to(atoms.dtype).view(-1, *[1] * axis, size, d)
        directions = units.expand(-1, *atoms.shape)
        (part,) = products(lambda y: [at(y)], [atoms], [directions])
        parts.append((value.new_zeros(()) if part is None else part).expand(len(some), *shape))
    return size * torch.cat(parts).unflatten(0, (size, d)).movedim((0, 1), (axis + 1, -1))
