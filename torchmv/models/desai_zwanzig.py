"""Particles in a double well that attract each other."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class DesaiZwanzig(ReadyMadeModel):
    """dX = (X − X³ − θ (X − E[X])) dt + σ dW for particles (..., N, 1), with θ = `coupling`.

    With θ = 1 there is a phase transition at σ ≈ 0.956. Below it the mean settles in one of the
    wells; above it the only stationary law is symmetric. The cubic drift needs taming or another
    stable scheme. Tamed `Euler` shows strong order 1. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.Euler(mv.models.DesaiZwanzig(), mv.Taming())
        >>> round(mv.solve(stepper, torch.ones(2000, 1), t1=2, steps=128).final.mean().item(), 1)
        0.8
    """

    dim = 1

    def __init__(self, sigma: Scalar = 0.7, coupling: Scalar = 1.0) -> None:
        super().__init__(sigma=sigma, coupling=coupling)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return x - x**3 - self.coupling * (x - mu.mean())

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * torch.ones_like(x)
