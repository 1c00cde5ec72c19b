"""A regular mesh in up to three dimensions, and the transfer of values to and from particles.

Both directions use quadratic B-splines, so results are continuously differentiable in the
particles, and their derivatives are of second order in the spacing too.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchmv import _torch, devices

#: The fewest nodes on a side.
MIN_NODES = 8
# The spacing of an open side is a power of two to one of so many fractions.
_STEPS_IN_AN_OCTAVE = 8


def resolution(low: Tensor, high: Tensor) -> Tensor:
    """The length up to which two numbers in [low, high] differ by rounding alone."""
    return 4 * torch.finfo(low.dtype).eps * torch.maximum(low.abs(), high.abs())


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
    def around(cls, low: Tensor, high: Tensor, side: Tensor, bins: int) -> Self:
        """An open side that covers [low, high], and has at least the length ``side``.

        The nodes are multiples of a spacing that changes in steps. So they stay where they are when
        a particle moves a little, and autograd's derivative is the true one.
        """
        spacing = (side / (bins - 4)).maximum(2 * resolution(low, high))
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
        """For ``z`` ``(..., n)``, the node before the nearest, and the offset from the nearest."""
        position = (z - (self.origin + self.spacing)) * self.spacing.reciprocal()
        first = torch.ops.aten.detach(position).round()
        if not self.periodic:
            return first, position - first
        turns = (first + 0.5).mul_(1 / self.bins).floor_()
        return first.sub(turns, alpha=self.bins), position - first


@dataclass(frozen=True, eq=False)
class Located:
    """A chunk of particles: the first node ``(..., n)`` of each one's stencil, and its offsets."""

    corner: Tensor
    offsets: Sequence[Tensor]


class Mesh:
    """The product of ``axes``. Values on it are ``(..., k, nodes)``, with the last axis fastest."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self.shape = [axis.nodes for axis in axes]
        self._strides = [math.prod(self.shape[k + 1 :]) for k in range(len(axes))]
        steps = [torch.arange(3, device=axes[0].origin.device) * k for k in self._strides]
        self._stencil = functools.reduce(lambda a, b: (a.unsqueeze(-1) + b).flatten(), steps)
        # The weights of the nodes −1, 0 and 1 are 1/8 − u/2 + u²/2, 3/4 − u² and 1/8 + u/2 + u²/2.
        node = torch.arange(-1.0, 2.0, device=self._stencil.device).unsqueeze(-1)
        self._spline = torch.stack([0.75 - 0.625 * node.abs(), node / 2, 1.5 * node.abs() - 1])

    def spacings(self) -> Tensor:
        """The spacings of all sides, ``(..., 1, c)``."""
        return torch.stack(torch.broadcast_tensors(*(axis.spacing for axis in self.axes)), -1)

    def locate(self, coordinates: Sequence[Tensor]) -> list[Located]:
        """The particles with these coordinates, each ``(..., n)``, in chunks that fit the cache."""
        first = coordinates[0]
        size = devices.tuning(first.device).pair_tile * 2 // len(self._stencil)
        size = max(1, size * first.shape[-1] // first.numel())
        if _torch.needs_gradient(first) or _torch.is_transformed(first):
            size = max(size, math.prod(self.shape))  # A derivative copies the mesh for each chunk.
        last, located = math.prod(self.shape) - 1 - 2 * sum(self._strides), []
        for chunk in zip(*(z.split(size, -1) for z in coordinates), strict=True):
            nodes, offsets = zip(*map(Axis.locate, self.axes, chunk), strict=True)
            corner = nodes[-1].double()
            for node, stride in zip(nodes[:-1], self._strides, strict=False):
                corner = corner.add(node, alpha=stride)
            # A NaN must reach the result through the weights, and not become an invalid index.
            located.append(Located(corner.nan_to_num(0.0).clamp(0, last).long(), offsets))
        return located

    def spread(self, particles: Sequence[Located], masses: Tensor | None) -> Tensor:
        """The masses ``(..., 1, nodes)`` of the ``particles``, which are 1 by default."""
        total, start = None, 0
        for chunk in particles:
            (nodes, weights), count = self._stencils(chunk), chunk.corner.shape[-1]
            if masses is not None:
                weights = weights * masses.narrow(-1, start, count).unsqueeze(-2)
            weights, start = weights.flatten(-2), start + count
            if total is None:
                total = weights.new_zeros(*weights.shape[:-1], math.prod(self.shape))
                total = total.scatter_add(-1, nodes, weights)
            else:
                total.scatter_add_(-1, nodes, weights)
        assert total is not None
        return total.unsqueeze(-2)

    def read(self, values: Tensor, points: Sequence[Located]) -> Tensor:
        """``values`` at the ``points``, as ``(..., n, k)``."""
        parts, replicas = [], torch.broadcast_shapes(values.shape[:-2], points[0].corner.shape[:-1])
        fields = values.expand(*replicas, -1, -1).unbind(-2)
        for chunk in points:
            nodes, weights = self._stencils(chunk)
            near = (_take(field, nodes).view_as(weights) for field in fields)
            parts.append(torch.stack([(z * weights).sum(-2) for z in near], -1))
        return torch.cat(parts, -2)

    def _stencils(self, chunk: Located) -> tuple[Tensor, Tensor]:
        """The nodes ``(..., 3ᶜ n)`` around the particles, and their weights ``(..., 3ᶜ, n)``."""
        constant, linear, quadratic = self._spline.to(chunk.offsets[0].dtype)
        weights, *others = (
            torch.addcmul(constant, torch.addcmul(linear, quadratic, u), u)
            for u in (offset.unsqueeze(-2) for offset in chunk.offsets)
        )
        for more in others:
            weights = (weights.unsqueeze(-2) * more.unsqueeze(-3)).flatten(-3, -2)
        return (chunk.corner.unsqueeze(-2) + self._stencil.unsqueeze(-1)).flatten(-2), weights


def _take(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index) if values.ndim == 1 else values.gather(-1, index)
