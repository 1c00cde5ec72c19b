"""What one atom contributes to a convolution on a mesh, at one point."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv.measure.mesh import Axis


def pair_values(
    axes: Sequence[Axis], kernel: Tensor, points: Sequence[Tensor], atoms: Sequence[Tensor]
) -> Tensor:
    """The field ``(..., n, k)`` of a unit mass at atom i, read at point i.

    Args:
        kernel: its values ``(..., k, *lengths)`` on the circles of the ``axes``.
        points, atoms: a tensor ``(..., n)`` for each axis.
    """
    shifts = torch.arange(-2, 3, device=kernel.device).unsqueeze(-1)
    places = torch.zeros_like(points[0], dtype=torch.long).unsqueeze(-2)
    weights = torch.ones_like(points[0]).unsqueeze(-2)
    for axis, x, y in zip(axes, points, atoms, strict=True):
        (x_node, u), (y_node, v) = axis.locate(x), axis.locate(y)
        gaps = (x_node - y_node).nan_to_num(0, 0, 0).long().unsqueeze(-2) + shifts
        gaps = gaps if axis.periodic else gaps.clamp(1 - axis.bins, axis.bins - 1)
        places = places.unsqueeze(-2) * axis.length + (gaps % axis.length).unsqueeze(-3)
        places = places.flatten(-3, -2)
        weights = (weights.unsqueeze(-2) * _shift_weights(u, v).unsqueeze(-3)).flatten(-3, -2)
    table = kernel.flatten(-len(axes)).expand(*weights.shape[:-2], -1, -1)
    index = places.flatten(-2)
    near = (row.gather(-1, index).view_as(weights) for row in table.unbind(-2))
    return torch.stack([(values * weights).sum(-2) for values in near], -1)


def _shift_weights(u: Tensor, v: Tensor) -> Tensor:
    """The weights ``(..., 5, n)`` of the differences −2 to 2 between the nodes of two stencils."""
    (a, b, c), (p, q, r) = (
        (0.5 * (0.5 - z).square(), 0.75 - z.square(), 0.5 * (0.5 + z).square()) for z in (u, v)
    )
    return torch.stack([a * r, a * q + b * r, a * p + b * q + c * r, b * p + c * q, c * p], -2)
