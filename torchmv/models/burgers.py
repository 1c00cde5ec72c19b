"""The particle method of Bossy and Talay for the viscous Burgers equation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar


class Burgers(ReadyMadeModel):
    """dX = F_t(X) dt + √(2ν) dW for particles (..., N, 1), with ν = `viscosity`.

    F_t is the distribution function of X_t, and solves ∂_t F + F ∂_x F = ν ∂²_x F. The drift is
    piecewise constant, so no strong order is promised and gradients do not see the interaction.
    Use `Euler`. A step costs O(N log N).

    Example:
        >>> import torch, torchmv as mv
        >>> run = mv.solve(mv.Euler(mv.models.Burgers()), torch.zeros(2000, 1), t1=1, steps=32)
        >>> round(run.final.median().item(), 1)  # The front moves at speed 1/2.
        0.5
    """

    dim = 1
    _bounds = {"viscosity": (0,)}

    def __init__(self, viscosity: Scalar = 0.1) -> None:
        super().__init__(viscosity=viscosity)

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return mu.cdf(x)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        return (2 * self.viscosity) ** 0.5 * torch.ones_like(x)

    @staticmethod
    def cdf(mu: EmpiricalMeasure, at: Sequence[float]) -> Tensor:
        """Return the solution F of Burgers' equation at k points, of shape (..., 1, k)."""
        return mu.expect(lambda y: torch.cat([y <= point for point in at], -1).to(y.dtype))
