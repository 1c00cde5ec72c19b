"""Global minimisation without derivatives, by particles that approach their best members."""

import math

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.guard import NoWeightError
from torchmv.models.base import ReadyMadeModel, Scalar
from torchmv.models.landscape import Landscape, checked_landscape, heights


class ConsensusOptimisation(ReadyMadeModel):
    """dXₖ = λ (mₖ − Xₖ) dt + σ (Xₖ − mₖ) dWₖ,  m = E[X e^{−α f(X)}] / E[e^{−α f(X)}].

    λ is `rate`. f is `objective`, which maps particles (..., N, d) of any dimension to (..., N) or
    (..., N, 1). The default is Rastrigin's function, with a local minimum near each point of the
    integer lattice and the global one at (1, …, 1). For σ² < 2λ the particles collapse to a point,
    which is near the global minimum if α and N are large and the start is wide. `Euler` has strong
    order 1/2, which a large α hides, since m then jumps between particles. A step costs O(N).
    A particle at which f is NaN or +inf has no weight, so the minimum is taken where f is defined.

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.ConsensusOptimisation(lambda x: (x - 2).abs().sum(-1))
        >>> run = mv.solve(mv.Euler(model), torch.linspace(-5, 5, 200)[:, None], t1=8, steps=128)
        >>> round(model.consensus(mv.EmpiricalMeasure(run.final)).item(), 1)
        2.0
    """

    _bounds = {"alpha": (0,)}

    def __init__(
        self,
        objective: Landscape | None = None,
        alpha: Scalar = 30.0,
        rate: Scalar = 1.0,
        sigma: Scalar = 0.8,
    ) -> None:
        super().__init__(alpha=alpha, rate=rate, sigma=sigma)
        self.objective = checked_landscape("objective", objective, _rastrigin)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.rate * (self.consensus(mu) - x)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * (x - self.consensus(mu))

    def consensus(self, mu: EmpiricalMeasure) -> Tensor:
        """Return m, the estimate of the minimiser, of shape (..., 1, d)."""

        def log_weight(y: Tensor) -> Tensor:
            logs = -self.alpha * heights("objective", self.objective, y)
            # A particle that has diverged is no point outside the objective's domain.
            is_finite = y.sum(-1, keepdim=True).abs() < math.inf
            return torch.where(logs.isnan() & is_finite, -math.inf, logs)

        try:
            return mu.weighted(log_weight).mean()
        except NoWeightError as error:
            raise NoWeightError(
                "The objective is NaN or +inf at every particle, so there is no consensus. Start "
                "some particles where it is finite. If they were, lower sigma or take more steps."
            ) from error


def _rastrigin(x: Tensor) -> Tensor:
    return ((x - 1).square() + 10 * (1 - (2 * math.pi * x).cos())).sum(-1)
