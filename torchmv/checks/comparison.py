"""Test points, and the comparison of the values at them."""

import torch
from torch import Tensor

from torchmv import _torch


def quasi_random(x: Tensor) -> Tensor:
    """Distinct numbers in (0, 1) in the shape of ``x``, without any random generator."""
    index = torch.arange(1, x.numel() + 1, dtype=torch.float64, device=x.device)
    return (index * 0.6180339887498949 % 1).view(x.shape).to(x.dtype)


def extents(x: Tensor) -> Tensor:
    """Each coordinate's range over the particles ``(..., 1, d)``, or else its size, or else 1."""
    low, high = x.aminmax(dim=-2, keepdim=True)
    lengths = torch.where(high > low, high - low, high.abs())
    return lengths.where(lengths > 0, 1.0)


def nudges(x: Tensor) -> Tensor:
    """Distinct positive offsets that break ties, and keep particles in any units near ``x``."""
    # They are a few percent of the cloud's extent at most, unless rounding would swallow that.
    longest = torch.maximum(0.03 * extents(x), 1024 * torch.finfo(x.dtype).eps * x.abs())
    return torch.minimum((x.abs() + 1) * 1e-3, longest) * quasi_random(x)


def largest_along(values: Tensor, axis: int) -> Tensor:
    """The largest finite magnitude at each index of ``axis``, such as in each coordinate."""
    sizes = values.abs().nan_to_num(0, 0, 0)
    others = [k for k in range(-sizes.ndim, 0) if k not in (axis, axis - sizes.ndim)]
    return sizes.amax(others, keepdim=True) if others else sizes


def coordinate_sizes(x: Tensor) -> Tensor:
    """The size to which the rounding of each coordinate of a step is relative.

    A coordinate near 0 may be a sum of terms that cancel, so it gets the others' size, up to 1.
    """
    sizes = largest_along(x, -1)
    return sizes.maximum(sizes.max().clamp(max=1))


def differs_along(a: Tensor, b: Tensor, axis: int, share: float) -> bool:
    """Whether finite entries differ by more than ``share`` of the largest at their index."""
    sizes = torch.maximum(largest_along(a, axis), largest_along(b, axis))
    return _torch.any_set(largest_along(a - b, axis) > share * sizes)


def differs(a: Tensor, b: Tensor, roundings: float) -> bool:
    """Whether finite entries differ by more than ``roundings`` · eps · the largest entry."""
    known = a.isfinite() & b.isfinite()
    a, b = a.where(known, 0), b.where(known, 0)
    scale = torch.maximum(a.abs(), b.abs()).max()
    return _torch.any_set((a - b).abs().max() > roundings * torch.finfo(a.dtype).eps * scale)
