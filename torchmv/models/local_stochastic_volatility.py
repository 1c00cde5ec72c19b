"""A stochastic volatility model calibrated to a local volatility by the particle method."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchmv.arguments import finite_or_tensor
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.models.base import ReadyMadeModel, Scalar, root

# Spots are raised to this fraction of their mean, so that one near zero cannot stretch the grid.
_SPOT_FLOOR = 1e-4


class LocalStochasticVolatility(ReadyMadeModel):
    """Particles (..., N, 2) that hold a spot S and its variance V.

        dS = S σ(t, S) √(V / E[V | S]) dW₁
        dV = κ (θ − V) dt + ξ √V (ρ dW₁ + √(1 − ρ²) dW₂)

    S has the marginal laws of the local volatility model dS = S σ(t, S) dW, whatever V does; a
    constant σ gives Black–Scholes prices. `sigma` is a number or a function of t and of the spots
    (..., N, 1). E[V | S] is `conditional_expect` in log S with this `bandwidth` and `bins`; its
    bias falls with the bandwidth. Use `Euler` and the domain `Positive`. No strong order is
    promised. A step costs O(N + bins²), or O(N²) with `bins=None`.

    Example:
        >>> import torch, torchmv as mv
        >>> model, x = mv.models.LocalStochasticVolatility(), torch.tensor([[1.0, 0.09]] * 4)
        >>> round(model.diffusion(0.0, x, mv.EmpiricalMeasure(x))[0, 0, 0].item(), 3)  # S σ
        0.2
    """

    dim = 2
    noise = "general"
    _bounds = {"kappa": (0,), "theta": (0,), "xi": (0,), "rho": (-1, 1)}

    def __init__(
        self,
        sigma: Scalar | Callable[[Tensor, Tensor], Tensor] = 0.2,
        kappa: Scalar = 1.5,
        theta: Scalar = 0.04,
        xi: Scalar = 0.3,
        rho: Scalar = -0.7,
        bandwidth: Scalar | None = None,
        bins: int | None = 256,
    ) -> None:
        super().__init__(kappa=kappa, theta=theta, xi=xi, rho=rho)
        self.sigma = sigma if callable(sigma) else finite_or_tensor("sigma", sigma, 0)
        self.bandwidth = None if bandwidth is None else finite_or_tensor("bandwidth", bandwidth, 0)
        self.bins = bins

    def drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        spot, variance = self._coordinates(x)
        return torch.cat([torch.zeros_like(spot), self.kappa * (self.theta - variance)], -1)

    def diffusion(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        spot, variance = self._coordinates(x)
        local = self.sigma(t, spot) if callable(self.sigma) else self.sigma
        expected = self.conditional_variance(x, mu)
        # Where V vanishes for all nearby particles, it equals its conditional mean.
        ratio = torch.where(expected == 0, 1, variance / torch.where(expected == 0, 1, expected))
        shock = self.xi * root(variance)
        rows = (
            [spot * local * root(ratio), torch.zeros_like(spot)],
            [self.rho * shock, (1 - self.rho**2) ** 0.5 * shock],
        )
        return torch.stack([torch.cat(row, -1) for row in rows], -2)

    def conditional_variance(self, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """Return the estimate of E[V | S] at the spots of `x`, of shape (..., n, 1)."""
        floor = _SPOT_FLOOR * mu.expect(lambda y: y[..., :1].abs())

        def log_spot(y: Tensor) -> Tensor:
            return torch.maximum(y[..., :1], floor).log()

        return mu.conditional_expect(
            lambda y: y[..., 1:].clamp_min(0),
            given=log_spot,
            at=log_spot(x),
            bandwidth=self.bandwidth,
            bins=self.bins,
        )

    @staticmethod
    def call_prices(mu: EmpiricalMeasure, strikes: Sequence[float]) -> Tensor:
        """Return E[(S − K)⁺] for k strikes K, of shape (..., 1, k)."""
        return mu.expect(lambda y: torch.cat([y[..., :1] - k for k in strikes], -1).clamp_min(0))
