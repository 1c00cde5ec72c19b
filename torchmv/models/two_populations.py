"""Two populations, each of which follows the mean of the other."""

import math

import torch
from torch import Tensor

from torchmv.measure import guard
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class TwoPopulations(ReadyMadeModel):
    """dX = a (E[Y] − X) dt + σ dW,  dY = b (E[X] − Y) dt + σ dW.

    Particles (..., N, 2) hold a position and a constant label, which is 0 for X and 1 for Y. The
    populations may have any sizes, and an empty one attracts nobody. The gap between the means
    decays like e^{−(a + b) t}, and b E[X] + a E[Y] is conserved. `Euler` has strong order 1. A step
    costs O(N).

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.0, 0.0], [0.0, 0.0], [3.0, 1.0]])
        >>> mv.models.TwoPopulations().drift(0.0, x, mv.EmpiricalMeasure(x)).flatten()
        tensor([ 3.,  3., -6.])
    """

    dim = 2
    constant_coordinates = 1

    def __init__(self, a: Scalar = 1.0, b: Scalar = 2.0, sigma: Scalar = 1.0) -> None:
        super().__init__(a=a, b=b, sigma=sigma)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        position, label = self._coordinates(x)
        unknown = (label != 0) & (label != 1)
        if guard.can_raise(unknown) and guard.holds_anywhere(unknown):
            raise ValueError(
                "TwoPopulations needs the label 0 or 1 as the last coordinate of each particle. "
                "Append it to the positions; in the command, use initial=populations."
            )
        to_first, to_second = (
            torch.where(each.mass > 0, each.mean()[..., :1] - position, 0)
            for each in _populations(mu)
        )
        pull = torch.where(label == 0, self.a * to_second, self.b * to_first)
        return torch.where(unknown, math.nan, pull)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return self.sigma * torch.ones_like(x[..., :1])

    @staticmethod
    def means(mu: EmpiricalMeasure) -> Tensor:
        """Return E[X] and E[Y], of shape (..., 1, 2). The mean of an empty population is 0."""
        return torch.cat([each.mean()[..., :1] for each in _populations(mu)], -1)


def _populations(mu: EmpiricalMeasure) -> tuple[EmpiricalMeasure, EmpiricalMeasure]:
    return mu.where(lambda y: y[..., 1:] == 0), mu.where(lambda y: y[..., 1:] == 1)
