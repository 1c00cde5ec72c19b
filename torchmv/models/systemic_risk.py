"""Banks that lend to each other and share a market shock."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class SystemicRisk(ReadyMadeModel):
    """dX = a (m − X) dt + σ (ρ dW⁰ + √(1 − ρ²) dW) for log-reserves (..., N, 1), m = E[X | W⁰].

    As N → ∞ the mean follows the common noise, m_t = m₀ + ρ σ W⁰_t, and the variance around it
    tends to σ² (1 − ρ²) / (2a). `Euler` has strong order 1. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.Euler(mv.models.SystemicRisk(a=3.75))
        >>> round(mv.solve(stepper, torch.zeros(4000, 1), t1=1, steps=64).final.var().item(), 1)
        0.1
    """

    dim = 1
    _bounds = {"rho": (-1, 1)}

    def __init__(self, a: Scalar = 5.0, sigma: Scalar = 1.0, rho: Scalar = 0.5) -> None:
        super().__init__(a=a, sigma=sigma, rho=rho)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.a * (mu.mean() - x)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * (1 - self.rho**2) ** 0.5 * torch.ones_like(x)

    def common_diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        (reserve,) = self._coordinates(x)
        return (self.sigma * self.rho * torch.ones_like(reserve)).unsqueeze(-1)
