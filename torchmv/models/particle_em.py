"""Maximum likelihood with a latent variable, by particles and a parameter that move together."""

import math

import torch
from torch import Tensor

from torchmv.arguments import positive
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class ParticleEM(ReadyMadeModel):
    """dθ = (E[X] − θ) dt,  dX = (θ − X + (y − X) / r²) dt + √2 dW.

    This fits the mean θ of a latent variable X ~ N(θ, 1) to an `observation` y ~ N(X, r²), where r
    is `sigma_obs`. Both θ and the particles (..., N, 1) climb the joint log-density. θ is the
    shared state, so `solve` needs its first value as ``shared=``.

    θ tends to the maximum-likelihood estimate y, and the particles to the posterior
    N(y, r² / (1 + r²)). `Euler` has strong order 1. A step costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.Euler(mv.models.ParticleEM(observation=3.0))
        >>> fit = mv.solve(stepper, torch.zeros(5000, 1), t1=16.0, steps=128, shared=0.0)
        >>> round(fit.shared.item(), 1)
        3.0
    """

    dim = 1

    def __init__(self, observation: Scalar = 1.0, sigma_obs: Scalar = 1.0) -> None:
        super().__init__(observation=observation, sigma_obs=sigma_obs)
        if not isinstance(sigma_obs, Tensor):
            positive("sigma_obs", sigma_obs)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        self._coordinates(x)
        return mu.shared - x + (self.observation - x) / self.sigma_obs**2

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return torch.full_like(x, math.sqrt(2))

    def shared_drift(self, t: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return mu.mean() - mu.shared
