"""Langevin dynamics that the particles' own covariance preconditions."""

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import LimitedSDE
from torchmv.models.base import ReadyMadeModel, Scalar
from torchmv.models.landscape import Landscape, checked_landscape, heights


class EnsembleKalmanSampler(ReadyMadeModel, LimitedSDE):
    """dX = −C ∇Φ(X) dt + √(2T) C^½ dW, with C the covariance of X and T = `temperature`.

    Φ is `potential`, which maps particles (..., N, d) of any dimension to (..., N) or (..., N, 1).
    Autograd gives its gradient. The default is Σ (xₖ − 1)² / 2 + 2 Σ (xₖ₊₁ − xₖ)².

    For large N the stationary density is proportional to e^{−Φ/T}. For a quadratic Φ, C is too
    small by the share (d + 2) / N, and the cloud collapses unless N > 2d + 1. The particles never
    leave the affine span of their start, so they must not start at one point. `Euler` needs steps
    below 2 / ‖C ∇²Φ‖, and has strong order 1/2. A step costs O(N d² + d³).

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.EnsembleKalmanSampler(lambda x: 2 * (x - 3).square().sum(-1))
        >>> run = mv.solve(mv.Euler(model), torch.linspace(0, 2, 4000)[:, None], t1=8, steps=256)
        >>> round(run.final.mean().item(), 1), round(run.final.std().item(), 1)
        (3.0, 0.5)
    """

    noise = "general"
    _bounds = {"temperature": (0,)}

    def __init__(self, potential: Landscape | None = None, temperature: Scalar = 1.0) -> None:
        super().__init__(temperature=temperature)
        self.potential = checked_landscape("potential", potential, _chain)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        slope = torch.func.grad(lambda y: heights("potential", self.potential, y).sum())(x)
        return -(mu.cov() * slope.unsqueeze(-2)).sum(-1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return (2 * self.temperature) ** 0.5 * mu.cov_root()

    def size_fault(self, particles: int, x0: Tensor) -> str | None:
        d = x0.shape[-1]
        temperature = torch.as_tensor(self.temperature)
        is_cold = _torch.has_values(temperature) and not _torch.any_set(temperature != 0)
        may_be_corrected = type(self).drift is not EnsembleKalmanSampler.drift
        if particles >= 10 * (d + 2) or is_cold or may_be_corrected:
            return None
        effect = f"has a covariance that is too small by about {(d + 2) / particles:.0%}"
        return (
            f"With {particles} particles in {d} dimension(s), the cloud of EnsembleKalmanSampler "
            f"{effect if particles > 2 * d + 1 else 'collapses'}. The bias is (d + 2) / N, so use "
            f"at least {10 * (d + 2)} particles."
        )


def _chain(x: Tensor) -> Tensor:
    return (x - 1).square().sum(-1) / 2 + 2 * (x[..., 1:] - x[..., :-1]).square().sum(-1)
