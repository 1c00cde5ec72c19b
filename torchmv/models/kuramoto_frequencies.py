"""Phase oscillators, each with its own natural frequency."""

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import PeriodicSDE
from torchmv.models.base import ReadyMadeModel, Scalar
from torchmv.models.kuramoto import Kuramoto


class KuramotoFrequencies(ReadyMadeModel, PeriodicSDE):
    """dθ = (ω + K E′[sin(θ′ − θ)]) dt + √(2D) dW, with K = `coupling` and D = `diffusivity`.

    Particles (..., N, 2) hold a phase θ and a constant frequency ω. For Lorentzian frequencies of
    half-width γ, they synchronise above K = 2 (γ + D). For D = 0 the order parameter then tends to
    √(1 − 2γ/K). `Euler` has strong order 1 once its steps resolve the frequencies. A step costs
    O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> model, x0 = mv.models.KuramotoFrequencies(), torch.tensor([[0.0, -0.5], [0.0, 0.5]])
        >>> phases = mv.solve(mv.Euler(model), x0, t1=8, steps=64).final[:, 0]
        >>> round(phases.diff().sin().item(), 3)  # The pair locks at (ω₂ − ω₁) / K.
        0.5
    """

    dim = 2
    constant_coordinates = 1
    _bounds = {"diffusivity": (0,)}

    def __init__(self, coupling: Scalar = 2.0, diffusivity: Scalar = 0.0) -> None:
        super().__init__(coupling=coupling, diffusivity=diffusivity)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        phase, frequency = self._coordinates(x)
        sine, cosine = mu.expect(lambda y: y[..., :1].sin()), mu.expect(lambda y: y[..., :1].cos())
        return frequency + self.coupling * (sine * phase.cos() - cosine * phase.sin())

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return (2 * self.diffusivity) ** 0.5 * torch.ones_like(x[..., :1])

    @staticmethod
    def order_parameter(mu: EmpiricalMeasure) -> Tensor:
        """Return r = |E e^{iθ}|, of shape (..., 1, 1)."""
        return Kuramoto.order_parameter(mu.map(lambda y: y[..., :1]))
