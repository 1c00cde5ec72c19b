"""Kernels with a weight for each pair: under a weighted measure, and with log-weights."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv.errors import ShapeError
from torchmv.measure import weight_faults
from torchmv.measure.undefined import call_masked
from torchmv.measure.values import Kernel, at_pairs, no_mask, padded_to
from torchmv.measure.weights import Weights, scaled
from torchmv.outer_modes import full_precision


@dataclass(frozen=True)
class WeightedKernel:
    """A kernel whose plain mean over the atoms is the mean of ``kernel`` under ``weights``."""

    kernel: Kernel
    weights: Weights

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        values = at_pairs(self.kernel(x, y), x, y)
        density = self.weights.density.unsqueeze(-3)
        return scaled(values, density.view(*[1] * (x.ndim - y.ndim), *density.shape))


@dataclass(frozen=True)
class SoftmaxKernel:
    """Σⱼ kernel(x, yⱼ) softmaxⱼ(log_weight(x, yⱼ)), as a kernel's value at a single atom.

    A tile holds all atoms, so each row is normalised on its own, whatever the tiles are. A row
    whose log-weights are all −inf gives NaN.
    """

    kernel: Kernel
    log_weight: Kernel
    weights: Weights | None

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        logits = self._logits(x, y)
        weight_faults.note_undefined("mu.interact", logits.unsqueeze(-1), y)
        shares = logits.softmax(-1)
        if self.weights is not None:
            shares = torch.where(self.weights.empty, 0, shares)
        values = call_masked(self.kernel, x, y, in_pairs=True)
        return row_sums(shares, at_pairs(values, x, y)).unsqueeze(shares.ndim - 1)

    def has_weight(self, x: Tensor, y: Tensor) -> Tensor:
        """A kernel whose mean is 0 for the rows that cannot be normalised."""
        return (self._logits(x, y) != -math.inf).unsqueeze(-1)

    def _logits(self, x: Tensor, y: Tensor) -> Tensor:
        """The log-weights ``(..., n or 1, N)``, with those of the measure."""
        logits = at_pairs(no_mask(call_masked(self.log_weight, x, y, in_pairs=True)), x, y)
        ndim = max(x.ndim, y.ndim)
        if logits.shape[ndim - 1 :] != (1,) or logits.is_complex():
            raise ShapeError(
                "log_weight must return one real number for each pair, (..., n, n', 1); got shape "
                f"{tuple(logits.shape)}. Reduce with .sum(-1, keepdim=True)."
            )
        logits = logits.squeeze(-1).to(y.dtype)
        logits = logits.expand(*logits.shape[:-1], y.shape[-2])
        if (weights := self.weights) is None:
            return logits
        logits = logits if weights.logs is None else logits + weights.logs.mT
        return torch.where(weights.empty, 0, torch.where(weights.kept.mT, logits, -math.inf))


def row_sums(weights: Tensor, values: Tensor) -> Tensor:
    """Σⱼ weights[i, j] values[i, j] for ``(..., n, N)`` and ``(..., n or 1, N or 1, k, ...)``.

    The two have equally many leading dimensions. A value that is not finite does no harm where its
    weight is 0.
    """
    axis = weights.ndim - 1
    dtype = torch.promote_types(weights.dtype, values.dtype)
    weights, values = weights.to(dtype), values.to(dtype)
    if values.shape[axis - 1] > 1 or values.shape[axis] == 1 or values.is_complex():
        weights = padded_to(weights, values.ndim)
        return (weights * torch.where((weights == 0) & ~values.isfinite(), 0, values)).sum(axis)
    # The values do not depend on the point, so the sums are a matrix product.
    columns = values.squeeze(axis - 1).flatten(axis)
    finite = columns.isfinite()
    with full_precision(values.device):
        sums = weights @ torch.where(finite, columns, 0)
        spoilt = weights.detach().abs() @ (~finite).to(dtype) > 0
    return torch.where(spoilt, math.nan, sums).unflatten(-1, values.shape[axis + 1 :])
