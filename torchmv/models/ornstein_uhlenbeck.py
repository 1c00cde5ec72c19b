"""The linear mean-field Ornstein–Uhlenbeck process."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class OrnsteinUhlenbeck(ReadyMadeModel):
    """dX = (b E[X] − a X) dt + σ dW, in each coordinate of particles (..., N, d).

    The mean is m₀ e^{(b − a) t} and the variance v₀ e^{−2at} + σ² (1 − e^{−2at}) / (2a).
    `Euler` has strong order 1 without taming. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.Euler(mv.models.OrnsteinUhlenbeck())
        >>> round(mv.solve(stepper, torch.ones(2000, 1), t1=1, steps=32).final.mean().item(), 1)
        0.6
    """

    dim = 1

    def __init__(self, a: Scalar = 1.0, b: Scalar = 0.5, sigma: Scalar = 1.0) -> None:
        super().__init__(a=a, b=b, sigma=sigma)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.b * mu.mean() - self.a * x

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * torch.ones_like(x)
