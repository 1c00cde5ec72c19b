"""Test points, and the comparison of the values at them."""

import torch
from torch import Tensor

from torchmv import _torch


def quasi_random(x: Tensor) -> Tensor:
    """Distinct numbers in (0, 1) in the shape of ``x``, without any random generator."""
    index = torch.arange(1, x.numel() + 1, dtype=torch.float64, device=x.device)
    return (index * 0.6180339887498949 % 1).view(x.shape).to(x.dtype)


def differs(a: Tensor, b: Tensor, roundings: float) -> bool:
    """Whether finite entries differ by more than ``roundings`` · eps · the largest entry."""
    known = a.isfinite() & b.isfinite()
    a, b = a.where(known, 0), b.where(known, 0)
    scale = torch.maximum(a.abs(), b.abs()).max()
    return _torch.any_set((a - b).abs().max() > roundings * torch.finfo(a.dtype).eps * scale)
