"""A kernel at the differences of a mesh's nodes, also where a cell is wider than its peak.

Sampling at the nodes is the trapezoidal rule, which misjudges a peak within one cell. That happens
along the long side of a flat cloud, where a singular kernel peaks over the short side's spacing.
Along such a side, the samples at the offsets −1, 0 and 1 are corrected, so that the rule gives the
kernel's integral and first moment near 0.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch
from torchmv.measure.mesh import Mesh

#: A kernel from differences ``(..., M, c)`` to values ``(..., M, k)``.
FlatKernel = Callable[[Tensor], Tensor]

# A correction integrates over so many cells on each side of 0.
_REACH = 4
# A side is corrected if that changes a sample by more than this share of the largest near it.
_MATERIAL = 0.05


def kernel_table(kernel: FlatKernel, mesh: Mesh, at_zero: Tensor, flat: Tensor) -> Tensor:
    """The kernel ``(..., k, *offsets)`` at the differences of nodes.

    Args:
        at_zero: the kernel at 0, ``(..., 1, k)``. Where it is not finite, it counts as 0.
        flat: flags ``(..., 1, c)`` for the sides along which all particles coincide.
    """
    table = _Table(kernel, mesh.spacings(), at_zero, flat)
    offsets = [axis.offsets().to(at_zero.dtype) for axis in mesh.axes]
    values = table.at(offsets)
    if not _torch.has_values(at_zero):
        return values
    with torch.no_grad():
        coarse = table.coarse_sides()
    if not _torch.any_set(coarse):
        return values
    sides = [side for side in range(len(offsets)) if _torch.any_set(coarse[..., side])]
    for count in range(1, len(sides) + 1):
        for chosen in itertools.combinations(sides, count):
            values = table.corrected(values, offsets, chosen, coarse[..., chosen].all(-1))
    return values


class _Table:
    """Evaluates a kernel at offsets, which are differences in units of the spacings."""

    def __init__(self, kernel: FlatKernel, spacings: Tensor, at_zero: Tensor, flat: Tensor) -> None:
        self.kernel, self.at_zero, self.flat = kernel, at_zero, flat
        self.spacings = spacings.expand_as(flat)
        self.singular = ~at_zero.isfinite().all(-1, keepdim=True)

    def at(self, offsets: Sequence[Tensor]) -> Tensor:
        """The kernel ``(..., k, *sizes)`` on the product of the ``offsets`` of each side."""
        points = _product(offsets)
        if _torch.has_values(self.at_zero) and not _torch.any_set(self.singular):
            values = self.kernel(points * self.spacings)
        else:  # Evaluating a singular kernel at 0 would spoil its parameters' gradients.
            skipped = self._at_singularity(points)
            values = self.kernel(torch.where(skipped, 1, points) * self.spacings)
            values = torch.where(skipped, self.at_zero.nan_to_num(0, 0, 0), values)
        return values.mT.unflatten(-1, [len(side) for side in offsets])

    def coarse_sides(self) -> Tensor:
        """Flags ``(..., 1, c)`` for the sides that need a correction, judged on lines near 0."""
        c = self.spacings.shape[-1]
        points, weights = map(self._tensor, _lines(c))
        values = self.kernel(points.flatten(0, 1) * self.spacings).unflatten(-2, (c * c, -1))
        counted = ~self._at_singularity(points[:, 0]).unsqueeze(-1)
        results = torch.where(counted, weights @ values, 0).abs()
        change, samples = results[..., :3, :], results[..., 3:, :]
        # The first moment on a line through 0 matters only if the kernel reaches no further.
        axial = slice(None, None, c + 1)
        reaches = samples[..., axial, 4:, :] > _MATERIAL * samples[..., axial, 3:4, :]
        change[..., axial, ::2, :] *= ~reaches
        material = change > _MATERIAL * results.amax((-3, -2), keepdim=True)
        return material.reshape(*material.shape[:-3], 1, c, -1).any(-1)

    def corrected(
        self, values: Tensor, offsets: Sequence[Tensor], sides: Sequence[int], replicas: Tensor
    ) -> Tensor:
        """``values``, corrected within one node of 0 in all ``sides``, in the flagged replicas."""
        nodes, weights = map(self._tensor, _rule())
        c = len(offsets)
        exact = self.at([nodes if k in sides else z for k, z in enumerate(offsets)])
        window = [slice(None)] * values.ndim
        for side in sides:
            exact = (exact.movedim(side - c, -1) @ weights.mT).movedim(-1, side - c)
            window[side - c] = slice(len(offsets[side]) // 2 - 1, len(offsets[side]) // 2 + 2)
        # Through a singularity, the integrals need not exist.
        across = [z.new_zeros(1) if k in sides else z for k, z in enumerate(offsets)]
        wanted = replicas.unsqueeze(-1) & ~self._at_singularity(_product(across))
        wanted = wanted.mT.unflatten(-1, [len(z) for z in across])
        result = values.clone()
        result[tuple(window)] = torch.where(wanted, exact, values[tuple(window)])
        return result

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array, dtype=self.spacings.dtype, device=self.spacings.device)

    def _at_singularity(self, points: Tensor) -> Tensor:
        """Flags ``(..., M, 1)`` for the offsets ``(M, c)`` that stand for a singular 0."""
        sides = zip(points.split(1, -1), self.flat.split(1, -1), strict=True)
        return functools.reduce(torch.logical_and, ((z == 0) | f for z, f in sides), self.singular)


def _product(offsets: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*offsets, indexing="ij"), -1).flatten(0, -2)


@functools.cache
def _lines(c: int) -> tuple[np.ndarray, np.ndarray]:
    """Offsets ``(c², P, c)`` on lines near 0, and weights ``(8, P)`` for the values on each.

    The line a·c + b runs along side a, through 0 if b = a and else through the next node of side b.
    The weights give the three corrections, and then the samples at −2, −1, 0, 1 and 2.
    """
    nodes, corrected = _rule()
    along, units = np.concatenate([[0, -2, -1, 1, 2], nodes]), np.eye(c)
    through = units * (1 - units)[..., None]
    points = through[:, :, None] + along[:, None] * units[:, None, None]
    samples = np.eye(5, len(along))[[1, 2, 0, 3, 4]]
    changes = np.pad(corrected, ((0, 0), (5, 0))) - samples[1:4]
    return points.reshape(c * c, -1, c), np.concatenate([changes, samples])


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray]:
    """Offsets ``(Q,)``, and the weights ``(3, Q)`` that give the corrected samples from them."""
    # The trapezoidal rule in s, with u = log(1 + eˢ), resolves a peak at 0 of any width.
    s = np.arange(-20, _REACH, 0.6)
    fine, lengths = np.logaddexp(0, s), 0.6 / (1 + np.exp(-s))
    whole = np.arange(1.0, _REACH + 1)
    u = np.concatenate([fine, whole])
    # Under a smooth window, the integral takes the place of the sum over the nodes.
    missing = np.concatenate([lengths, -np.ones_like(whole)]) * np.exp(-((u / 2) ** 4))
    even = missing / (2 * missing.sum())
    odd = missing * u / 2
    # The nodes ±1 keep their own sample, and a linear kernel stays exactly as it is.
    odd[len(fine)] -= (odd * u).sum()
    own = np.arange(len(u)) == len(fine)
    before = np.concatenate([-odd, odd + own])
    after = np.concatenate([odd + own, -odd])
    return np.concatenate([u, -u]), np.stack([before, np.concatenate([even, even]), after])
