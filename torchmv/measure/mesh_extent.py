"""The lengths of a mesh's open sides, where the cloud is too thin to give them.

A derivative on the mesh has the rounding error of the kernel's values over the spacing. So a side
is at least as long as the range over which the kernel is practically linear. That range comes from
the kernel itself, and so follows the units of each coordinate.
"""

import contextlib

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch
from torchmv.measure.mesh_kernel import FlatKernel

# The lengths that are tried are the powers of two up to this exponent, of either sign.
_OCTAVES = 56


def side_lengths(
    kernel: FlatKernel, extents: Tensor, flat: Tensor, at_zero: Tensor, bins: int
) -> Tensor:
    """The sides ``(..., 1, c)`` for a cloud with these ``extents``, of which some are ``flat``."""
    if not _torch.has_values(extents):
        return extents
    eps = torch.finfo(extents.dtype).eps
    tolerance = min(eps ** (2 / 3) * (bins / 16) ** 2, 0.01)
    change = kernel(torch.diag_embed(extents.squeeze(-2) / 2)) - at_zero
    narrow = (change.abs() < tolerance * at_zero.abs()).any(-1).unsqueeze(-2)
    if not _torch.any_set(narrow | flat):
        return extents
    extents = torch.where(flat, 0, extents)
    linear, has_scale = torch.zeros_like(extents).mT, torch.zeros_like(flat).mT
    # A kernel from a table may refuse differences far beyond the cloud.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        linear, has_scale = _linear_ranges(kernel, extents, tolerance, bins)
    # A kernel without a scale, such as a power of the distance, must not widen a side.
    shortest = linear.amin(-1).unsqueeze(-2)
    widened = torch.where(narrow & shortest.isfinite(), extents.maximum(shortest), extents)
    scale = torch.where(has_scale, linear, torch.inf).amin(-1).unsqueeze(-2)
    # Nor does it care how short a flat side is, unless it has a constant part to be rounded.
    longest = extents.amax(-1, keepdim=True)
    constant = (at_zero != 0).any(-1, keepdim=True)
    point = torch.where(constant, eps ** (1 / 3), 2.0**-_OCTAVES)
    short = torch.where(longest > 0, eps ** (1 / 3) * longest, point)
    return torch.where(flat, torch.where(scale.isfinite(), scale, short), widened)


def _linear_ranges(
    kernel: FlatKernel, extents: Tensor, tolerance: float, bins: int
) -> tuple[Tensor, Tensor]:
    """How far ``(..., c, n)`` the kernel is linear on n lines along each side, and if that ends.

    There is a line for each component, direction and starting point. The range is 0 on a line
    where the kernel is linear at no length, and infinite where it is linear at all of them.
    """
    c = extents.shape[-1]
    units = torch.eye(c, dtype=extents.dtype, device=extents.device)
    lengths = torch.arange(-_OCTAVES, _OCTAVES + 1, device=extents.device).to(extents.dtype).exp2()
    steps = torch.cat([lengths.new_zeros(1), lengths])
    steps = torch.stack([steps, -steps])
    # The lines start at 0, and one cell and a third of the cloud away from it in the other sides.
    shares = extents.new_tensor([0, 1 / bins, 0.3]).view(3, 1, 1, 1)
    starts = shares * (extents * (1 - units))[..., None, None, None, :]
    points = starts + steps.unsqueeze(-1) * units.view(c, 1, 1, 1, c)
    values = kernel(points.flatten(-5, -2)).unflatten(-2, points.shape[-5:-1]).mT.flatten(-4, -2)
    start, half, end = values[..., :1], values[..., 1:-1], values[..., 2:]
    size = torch.maximum(start.abs(), end.abs())
    straight = ((start - 2 * half + end).abs() <= tolerance * size).cumprod(-1) > 0
    # Zeros may be a power that has underflowed.
    has_scale = (straight & (size > 0)).any(-1) & ~straight[..., -1]
    reach = torch.where(has_scale, (straight * lengths[1:]).amax(-1), 0)
    return torch.where(straight[..., -1], torch.inf, reach), has_scale
