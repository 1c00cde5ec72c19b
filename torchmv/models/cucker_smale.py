"""Flocking by alignment of velocities."""

import torch
from torch import Tensor

from torchmv.arguments import integer
from torchmv.measure.distance import squared_distance
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import PeriodicSDE, TransportSDE
from torchmv.models.base import ReadyMadeModel, Scalar


class CuckerSmale(ReadyMadeModel, PeriodicSDE, TransportSDE):
    """dX = V dt,  dV = K E′[(V′ − V) / (1 + |X − X′|²)^β] dt + σ dW, with K = `coupling`.

    Particles (..., N, 2 · space_dim) hold X and then V. Alignment conserves the mean velocity.
    For β = 0 the variance of each coordinate of V tends to σ² / (2K). `Euler` shows strong order
    1 without taming. A step costs O(N²).

    Example:
        >>> import torch, torchmv as mv
        >>> run = mv.solve(mv.Euler(mv.models.CuckerSmale(sigma=0)), torch.eye(4), t1=4, steps=32)
        >>> round(run.final[0, 2].item(), 2)  # The first particle has taken on the mean velocity.
        0.25
    """

    _bounds = {"beta": (0,)}

    def __init__(
        self, coupling: Scalar = 2.0, beta: Scalar = 0.25, sigma: Scalar = 0.1, space_dim: int = 2
    ) -> None:
        super().__init__(coupling=coupling, beta=beta, sigma=sigma)
        self.space_dim = integer("space_dim", space_dim)

    @property
    def dim(self) -> int:
        return 2 * self.space_dim

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        velocity = self._coordinates(x)[self.space_dim :]
        return torch.cat([*velocity, self.coupling * mu.interact(self._alignment, x)], -1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        ones = torch.ones_like(x[..., self.space_dim :])
        return torch.cat([torch.zeros_like(ones), self.sigma * ones], -1)

    def periods(self) -> dict[int, float]:
        ignores_distance = not isinstance(self.beta, Tensor) and self.beta == 0
        return {} if ignores_distance else dict.fromkeys(range(self.space_dim), torch.inf)

    def _alignment(self, x: Tensor, y: Tensor) -> Tensor:
        k = self.space_dim
        # A logarithm and an exponential vectorise better than a fractional power.
        weight = (-self.beta * (1 + squared_distance(x[..., :k], y[..., :k])).log()).exp()
        return weight * (y[..., k:] - x[..., k:])
