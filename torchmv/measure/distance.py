"""Euclidean distances for kernels, exact for nearby points far from the origin.

Both subtract before they square. The expansion |x|² + |y|² − 2 x·y, which `torch.cdist` uses
for speed, loses every digit there.
"""

import torch
from torch import Tensor


def squared_distance(x: Tensor, y: Tensor) -> Tensor:
    """Return |x − y|² over the last dimension: (..., d) and (..., d) give (..., 1).

    It is a polynomial, so a smooth kernel written in it has the right derivatives of every
    order, at coincident points too.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.squared_distance(torch.tensor([3.0, 4.0]), torch.zeros(2))
        tensor([25.])
    """
    return _difference(x, y).square().sum(-1, keepdim=True)


def distance(x: Tensor, y: Tensor) -> Tensor:
    """Return |x − y| over the last dimension: (..., d) and (..., d) give (..., 1).

    Where x = y the value and all derivatives are 0, in forward and in reverse mode. The square
    neither overflows nor underflows.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.distance(torch.tensor([3.0, 4.0]), torch.zeros(2))
        tensor([5.])
    """
    difference = _difference(x, y)
    if difference.shape[-1] == 1:
        return difference.abs()
    return power_sum_root(difference, 1.0, 2).unsqueeze(-1)


def power_sum_root(values: Tensor, weights: Tensor | float, p: float) -> Tensor:
    """Return (Σ weights · |values|^p)^(1/p) over the last dimension, with derivative 0 at 0."""
    largest = values.detach().abs().amax(-1, keepdim=True)
    vanishes = largest == 0
    scale = torch.where(vanishes, 1, largest.clamp_max(torch.finfo(values.dtype).max))
    # The square needs no absolute value, which would zero its second derivative at 0.
    powers = (values / scale).square() if p == 2 else (values / scale).abs() ** p
    total = (weights * powers).sum(-1, keepdim=True)
    # Masking the root's argument as well keeps its infinite slope out of the derivative.
    root = scale * torch.where(vanishes, 1, total) ** (1 / p)
    return torch.where(vanishes, 0, root).squeeze(-1)


def _difference(x: Tensor, y: Tensor) -> Tensor:
    if x.shape[-1:] != y.shape[-1:] or x.ndim == 0:
        raise ValueError(
            f"a distance needs points (..., d) with the same d; got shapes {tuple(x.shape)} and "
            f"{tuple(y.shape)}. Select coordinates with a slice, as in x[..., :1]."
        )
    return x - y
