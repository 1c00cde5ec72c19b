"""Gaussian kernel sums in one dimension at a cost linear in the number of particles."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.derivatives.roots import wants_values_only
from torchmv.errors import AccuracyWarning
from torchmv.measure import guard, kernel_review
from torchmv.outer_modes import full_precision

#: How many bandwidths the grid reaches beyond the outermost atoms.
REACH = 6.0
#: The fewest nodes that resolve a single Gaussian over that reach.
MIN_BINS = 16
# Beyond a spacing of so many bandwidths, the kernel is too wide by over a tenth.
_MAX_SPACING = 1.6


@dataclass(frozen=True)
class SmoothingGrid:
    """A grid of `bins` equally spaced nodes over [low, high], with a margin on both sides.

    Values are spread onto the nodes, smoothed there and read back. Spreading and reading use
    quadratic B-splines, so the result is continuously differentiable in the atoms and in the
    query points. The tensors are (..., 1, 1): each replica has its own grid.
    """

    low: Tensor
    high: Tensor
    bandwidth: Tensor
    bins: int

    @property
    def spacing(self) -> Tensor:
        return (self.high - self.low + 2 * REACH * self.bandwidth) / (self.bins - 3)

    def coarseness(self) -> str | None:
        """What to tell the user, if the spacing widens the kernel materially."""
        with _torch.without_function_modes(), torch.no_grad():
            ratios = _torch.unwrapped(self.spacing / self.bandwidth)
        with _torch.plain_tensors():
            ratio = float(ratios.detach().nan_to_num(0.0, 0.0).max())
        if ratio <= _MAX_SPACING:
            return None
        return (
            f"The grid of bins={self.bins} spans all atoms, so its spacing is {ratio:.3g} "
            "bandwidths, and density or conditional_expect smooths over about that spacing. Pass "
            f"bins={math.ceil(ratio * self.bins)} or more, or bins=None. With heavy tails, use a "
            "transformed variable such as a logarithm."
        )

    def review(self) -> None:
        """Warn of a coarse grid, unless the call is recorded or is only a trial of a model."""
        if torch.compiler.is_compiling() or wants_values_only():
            return
        if guard.can_raise(self.low) and (message := self.coarseness()):
            kernel_review.current().warn_once("bins", message, AccuracyWarning)

    def spread(self, points: Tensor, values: Tensor) -> Tensor:
        """Sum `values` (..., N, k) at `points` (..., N, 1) onto the nodes: (..., bins, k)."""
        nearest, weights, _ = self._locate(points)
        sums = values.new_zeros(*values.shape[:-2], self.bins, values.shape[-1])
        for shift, weight in zip((-1, 0, 1), weights, strict=True):
            sums = sums.scatter_add(-2, (nearest + shift).expand_as(values), weight * values)
        return sums

    def smooth(self, sums: Tensor) -> Tensor:
        """Convolve (..., bins, k) with the Gaussian density of standard deviation `bandwidth`."""
        # The variance is in units of the spacing. Each of the two splines already adds 1/4.
        variance = ((self.bandwidth / self.spacing).square() - 0.5).clamp_min(0.1)
        offsets = torch.arange(1 - self.bins, self.bins, device=sums.device)
        exponent = -0.5 * offsets.square() / variance
        # Subnormal numbers would slow the matrix product down many times over.
        negligible = exponent < 0.5 * math.log(torch.finfo(variance.dtype).tiny)
        kernel = torch.where(negligible, 0, exponent.exp())
        kernel = kernel / (kernel.sum(-1, keepdim=True) * self.spacing)
        # Row i of the sliding windows holds the offsets from node i to the nodes in reverse.
        windows = kernel.squeeze(-2).unfold(-1, self.bins, 1).to(sums.dtype)
        with full_precision(sums.device):
            return windows @ sums.flip(-2)

    def read(self, sums: Tensor, points: Tensor) -> Tensor:
        """Evaluate (..., bins, k) at `points` (..., n, 1): (..., n, k), and 0 beyond the grid."""
        nearest, weights, outside = self._locate(points)
        nearest = nearest.expand(*nearest.shape[:-1], sums.shape[-1])
        sums = sums.expand(*nearest.shape[:-2], -1, -1)
        left, centre, right = (sums.gather(-2, nearest + shift) for shift in (-1, 0, 1))
        return torch.where(outside, 0, weights[0] * left + weights[1] * centre + weights[2] * right)

    def _locate(self, points: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor, Tensor], Tensor]:
        """Return the nearest nodes, the three spline weights, and which points are off the grid."""
        position = 1 + (points - self.low + REACH * self.bandwidth) / self.spacing
        inside = position.clamp(0.5, self.bins - 1.5)
        # A NaN must reach the result through the weights, and not become an invalid index.
        nearest = inside.detach().nan_to_num(1.0).round().clamp(1, self.bins - 2)
        u = inside - nearest
        weights = (0.5 * (0.5 - u).square(), 0.75 - u.square(), 0.5 * (0.5 + u).square())
        return nearest.long(), weights, (position < 0.5) | (position > self.bins - 1.5)
