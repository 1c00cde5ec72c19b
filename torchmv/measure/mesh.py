"""A regular mesh in up to three dimensions, and the transfer of values to and from particles.

Both directions use quadratic B-splines, so results are continuously differentiable in the
particles, and their derivatives are of second order in the spacing too.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchmv import _torch, devices

#: The fewest nodes on a side.
MIN_NODES = 8
# The spacing of an open side is a power of two to one of so many fractions.
_STEPS_IN_AN_OCTAVE = 8


@dataclass(frozen=True, eq=False)
class Axis:
    """One side of a mesh. Node k lies at ``origin + k * spacing``; both are ``(..., 1)``.

    A periodic side has one further node at each end, which stands for the opposite one.
    """

    bins: int
    origin: Tensor
    spacing: Tensor
    periodic: bool

    @classmethod
    def around(cls, low: Tensor, high: Tensor, bins: int, longest: Tensor) -> Self:
        """An open side that covers [low, high], in a box whose ``longest`` side is given.

        The nodes are multiples of a spacing that changes in steps. So they stay where they are when
        a particle moves a little, and autograd's derivative is the true one.
        """
        eps, size = torch.finfo(low.dtype).eps, torch.maximum(low.abs(), high.abs())
        flat = eps ** (1 / 3) * torch.where(longest > 0, longest, 1)
        spacing = (torch.where(high > low, high - low, flat) / (bins - 4)).maximum(8 * eps * size)
        spacing = ((spacing.log2() * _STEPS_IN_AN_OCTAVE).ceil() / _STEPS_IN_AN_OCTAVE).exp2()
        return cls(bins, ((low / spacing).floor() - 1) * spacing, spacing, False)

    @classmethod
    def circle(cls, period: float, bins: int, like: Tensor) -> Self:
        spacing = like.new_full([1] * like.ndim, period / bins)
        return cls(bins, -spacing, spacing, True)

    @property
    def nodes(self) -> int:
        return self.bins + 2 * self.periodic

    @property
    def length(self) -> int:
        """The length of the circle on which values are convolved. An open side does not wrap."""
        return self.bins if self.periodic else 2 * self.bins

    def places(self) -> Tensor:
        """Each node's place on that circle."""
        return torch.arange(self.nodes, device=self.origin.device) % self.length

    def offsets(self) -> Tensor:
        """The differences of two nodes, in spacings. Both ±``length``/2 occur if that is whole."""
        return torch.arange(-(self.length // 2), self.length // 2 + 1, device=self.origin.device)

    def locate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """For ``z`` ``(..., n)``, the first of three nodes and their weights ``(..., 3, n)``."""
        position = (z - (self.origin + self.spacing)) / self.spacing
        first = torch.ops.aten.detach(position).round()
        u = position - first
        if self.periodic:
            first = first.sub((first / self.bins).floor(), alpha=self.bins)
        # A NaN must reach the result through the weights, and not become an invalid index.
        first = first.nan_to_num(0.0).clamp(0, self.nodes - 3).long()
        square = u.square()
        left = 0.5 * (square - u) + 0.125
        return first, torch.stack([left, 0.75 - square, left + u], -2)


class Mesh:
    """The product of ``axes``. Values on it are ``(..., k, nodes)``, with the last axis fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.shape = [axis.nodes for axis in axes]
        self._strides = [math.prod(self.shape[k + 1 :]) for k in range(len(axes))]
        steps = [torch.arange(3, device=axes[0].origin.device) * k for k in self._strides]
        self._stencil = functools.reduce(lambda a, b: (a.unsqueeze(-1) + b).flatten(), steps)

    def spread(self, y: Sequence[Tensor], masses: Tensor | None) -> Tensor:
        """The masses ``(..., 1, nodes)`` of particles at coordinates ``y``, each ``(..., N)``."""
        total = None
        for rows, nodes, weights in self._stencils(y):
            if masses is not None:
                weights = weights * masses.narrow(-1, *rows).unsqueeze(-2)
            nodes, weights = nodes.flatten(-2), weights.flatten(-2)
            if total is None:
                total = weights.new_zeros(*weights.shape[:-1], math.prod(self.shape))
                total = total.scatter_add(-1, nodes, weights)
            else:
                total.scatter_add_(-1, nodes, weights)
        assert total is not None
        return total.unsqueeze(-2)

    def read(self, values: Tensor, x: Sequence[Tensor]) -> Tensor:
        """``values`` at points with the coordinates ``x``, as ``(..., n, k)``."""
        parts = []
        for _, nodes, weights in self._stencils(x, _torch.needs_gradient(values)):
            shape = (
                *torch.broadcast_shapes(values.shape[:-2], nodes.shape[:-2]),
                values.shape[-2],
                -1,
            )
            near = values.expand(shape).gather(-1, nodes.flatten(-2).unsqueeze(-2).expand(shape))
            parts.append((near.unflatten(-1, nodes.shape[-2:]) * weights.unsqueeze(-3)).sum(-2))
        return torch.cat(parts, -1).mT.clone(memory_format=torch.contiguous_format)

    def _stencils(
        self, coordinates: Sequence[Tensor], tracked: bool = False
    ) -> Iterator[tuple[tuple[int, int], Tensor, Tensor]]:
        """For each chunk: its start and n, its nodes and weights ``(..., 3ᶜ, n)``."""
        first = coordinates[0]
        size = devices.tuning(first.device).pair_tile * 4 // len(self._stencil)
        size = max(1, size * first.shape[-1] // first.numel())
        if tracked or _torch.needs_gradient(first) or _torch.is_transformed(first):
            size = max(size, math.prod(self.shape))  # A derivative copies the mesh for each chunk.
        for number, chunk in enumerate(zip(*(z.split(size, -1) for z in coordinates), strict=True)):
            located = [axis.locate(z) for axis, z in zip(self.axes, chunk, strict=True)]
            corner, weights = located[-1]
            for (node, more), stride in list(zip(located, self._strides, strict=True))[-2::-1]:
                corner = corner.add(node, alpha=stride)
                weights = (more.unsqueeze(-2) * weights.unsqueeze(-3)).flatten(-3, -2)
            nodes = corner.unsqueeze(-2) + self._stencil.unsqueeze(-1)
            yield (number * size, chunk[0].shape[-1]), nodes, weights
