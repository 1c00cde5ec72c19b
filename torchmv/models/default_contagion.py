"""Banks whose defaults push the others towards default."""

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import LimitedSDE
from torchmv.models.base import ReadyMadeModel, Scalar


class DefaultContagion(ReadyMadeModel, LimitedSDE):
    """dX = b dt + σ dW − α dL, until X reaches 0. The loss L is the share that has defaulted.

    Particles (..., N, 2) hold the distance to default X, which starts above 0, and a flag that goes
    from 0 to 1 at the default. The bank then stays at X = 0. b is `trend` and α `contagion`. The
    defaults are the event ``Crossing(model.level, model.effect)``.

    For α = b = 0 and a start at x, L = 2Φ(−x / (σ√t)). A large α makes L jump, by the smallest
    cascade that is possible. A step costs O(N) for each round of a cascade.

    Example:
        >>> import torch, torchmv as mv
        >>> model = mv.models.DefaultContagion(trend=-1.0, sigma=0.0, contagion=0.5)
        >>> stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(model.level, model.effect))
        >>> x0 = torch.tensor([[0.05, 0.0], [0.15, 0.0], [0.25, 0.0], [0.9, 0.0]])
        >>> mv.solve(stepper, x0, t1=0.1, steps=1).final.T  # One default sets off two more.
        tensor([[0.0000, 0.0000, 0.0000, 0.4250],
                [1.0000, 1.0000, 1.0000, 0.0000]])
    """

    dim = 2
    constant_coordinates = 1

    def __init__(self, trend: Scalar = 0.0, sigma: Scalar = 1.0, contagion: Scalar = 1.4) -> None:
        super().__init__(trend=trend, sigma=sigma, contagion=contagion)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.trend * self._solvent(x).to(x.dtype)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * self._solvent(x).to(x.dtype)

    def start_fault(self, x0: Tensor) -> str | None:
        if type(self).level is not DefaultContagion.level:
            return None
        if not _torch.any_set(self._solvent(x0) & (x0[..., :1] <= 0)):
            return None
        return (
            "Some solvent banks of DefaultContagion start at or below 0, so they default only when "
            "another one does, and may recover first. Start them above 0, or with the flag 1."
        )

    def level(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """Return the distance to default, of shape (..., N, 1)."""
        return x[..., :1]

    def effect(
        self, t: Tensor, x: Tensor, mu: EmpiricalMeasure, fired: Tensor, u: Tensor
    ) -> Tensor:
        """Return all particles after the defaults of those that have `fired`."""
        distance, solvent = x[..., :1], self._solvent(x)
        # A bank that has started at or below 0 would never cross it, so it defaults with these.
        fired = solvent & (fired | (distance <= 0))
        lowered, defaulted = distance - self.contagion * mu.where(fired).mass, fired | ~solvent
        return torch.cat([torch.where(defaulted, 0, lowered), defaulted.to(x.dtype)], -1)

    def _solvent(self, x: Tensor) -> Tensor:
        return self._coordinates(x)[1] == 0
