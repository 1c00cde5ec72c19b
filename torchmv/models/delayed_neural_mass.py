"""A population of rate neurons whose signals arrive late."""

import math

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class DelayedNeuralMass(ReadyMadeModel):
    """dX = (J E[S(X(t − τ))] − X) dt + σ dW, with the sigmoid S(x) = erf(√π x / 2) of slope 1.

    Particles are (..., N, 1). J is `coupling` and τ `delay`, which `solve` needs as ``delay=`` too.
    For inhibition, J < 0, let G = −J / √(1 + πσ²/4). If G > 1, the mean oscillates once τ exceeds
    the Hopf threshold arccos(−1/G) / √(G² − 1). `Euler` has strong order 1. A step costs O(N), and
    the run keeps the particles of the last τ/δ steps.

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.DelayedNeuralMass(coupling=-3.0, delay=2.0, sigma=0.0)
        >>> x0 = torch.full((1, 1), 9.0)  # The input stays at −3 until t = τ.
        >>> mv.solve(mv.Euler(model), x0, t1=2.0, steps=4, delay=model.delay).final
        tensor([[-2.2500]])
    """

    dim = 1
    _bounds = {"delay": (0,)}

    def __init__(self, coupling: Scalar = -3.0, delay: Scalar = 1.5, sigma: Scalar = 1.0) -> None:
        super().__init__(coupling=coupling, delay=delay, sigma=sigma)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        self._coordinates(x)
        return self.coupling * mu.past(self.delay).expect(_sigmoid) - x

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * torch.ones_like(x)


def _sigmoid(x: Tensor) -> Tensor:
    return torch.erf(math.sqrt(math.pi) / 2 * x)
