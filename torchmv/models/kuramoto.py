"""Noisy phase oscillators that synchronise."""

import torch
from torch import Tensor

from torchmv.measure.distance import distance
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import PeriodicSDE
from torchmv.models.base import ReadyMadeModel, Scalar


class Kuramoto(ReadyMadeModel, PeriodicSDE):
    """dθ = K E′[sin(θ′ − θ)] dt + √(2D) dW for phases (..., N, 1).

    K is `coupling` and D `diffusivity`. The stationary order parameter r = |E e^{iθ}| solves
    r = I₁(K r / D) / I₀(K r / D), and is zero for K ≤ 2D. The drift is periodic, so wrapping the
    phases with a `Circle` is optional. `Euler` has strong order 1. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> run = mv.solve(mv.Euler(mv.models.Kuramoto()), torch.zeros(2000, 1), t1=1, steps=64)
        >>> round(mv.models.Kuramoto.order_parameter(mv.EmpiricalMeasure(run.final)).item(), 1)
        0.8
    """

    dim = 1
    _bounds = {"diffusivity": (0,)}

    def __init__(self, coupling: Scalar = 4.0, diffusivity: Scalar = 1.0) -> None:
        super().__init__(coupling=coupling, diffusivity=diffusivity)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.coupling * (mu.expect(torch.sin) * x.cos() - mu.expect(torch.cos) * x.sin())

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return (2 * self.diffusivity) ** 0.5 * torch.ones_like(x)

    @staticmethod
    def order_parameter(mu: EmpiricalMeasure) -> Tensor:
        """Return r = |E e^{iθ}|, of shape (..., 1, 1)."""
        centroid = torch.stack([mu.expect(torch.cos), mu.expect(torch.sin)], -1)
        return distance(centroid, torch.zeros_like(centroid)).squeeze(-1)
