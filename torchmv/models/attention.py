"""The tokens of a transformer as particles on a sphere, with depth as time."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class Attention(ReadyMadeModel):
    """dX = P (E′[e^{β⟨X, X′⟩} X′] / E′[e^{β⟨X, X′⟩}]) dt + σ P ∘ dW, with P = I − X Xᵀ.

    Particles (..., N, d) lie on the unit sphere, in any dimension. The noise is Brownian motion on
    the sphere, whose Itô form adds −σ² (d − 1) X / 2 to the drift. For σ = 0, tokens that start
    orthogonal keep a common inner product γ, and

        dγ/dt = 2 e^{βγ} (1 − γ) (1 + (N − 1) γ) / (e^β + (N − 1) e^{βγ}).

    Use `Euler`, with `Attention.project` as the domain. It has strong order 1/2, or 1 for σ = 0.
    A step costs O(N² d + N d²).

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.Attention(beta=1.0, sigma=0.0)
        >>> stepper = mv.Constrained(mv.Euler(model), model.project)
        >>> tokens = mv.solve(stepper, torch.eye(3), t1=8, steps=64).final
        >>> tokens[0].round(decimals=2)  # The tokens have merged.
        tensor([0.5800, 0.5800, 0.5800])
    """

    noise = "general"

    def __init__(self, beta: Scalar = 9.0, sigma: Scalar = 0.05) -> None:
        super().__init__(beta=beta, sigma=sigma)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        attended = mu.interact(_value, x, log_weight=self._score)
        radial = (attended * x).sum(-1, keepdim=True) + self.sigma**2 * (x.shape[-1] - 1) / 2
        return attended - radial * x

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return self.sigma * (identity - x.unsqueeze(-1) * x.unsqueeze(-2))

    @staticmethod
    def project(x: Tensor) -> Tensor:
        """Return x / |x|, the nearest point of the sphere."""
        return x / x.square().sum(-1, keepdim=True).sqrt()

    def _score(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.beta * x * y).sum(-1, keepdim=True)


def _value(x: Tensor, y: Tensor) -> Tensor:
    return y
