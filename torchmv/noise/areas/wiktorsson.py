"""Areas from the Fourier series of the Brownian bridge, with Wiktorsson's tail."""

import math

from torch import Tensor

from torchmv.noise.areas.mrongowius_roessler import MrongowiusRoessler


class Wiktorsson(MrongowiusRoessler):
    """The Fourier series with the tail √(2ψ)/(2π) · [G + (G w wᵀ + w wᵀ G) / (1 + √(1 + |w|²))].

    That tail ties all Brownian motions together. Where a scheme needs only each particle's own
    areas, they take the tail of the base class, which has the same law and costs O(N).
    """

    name = "wiktorsson"

    def error(self, terms: int, size: int) -> float:
        return 5 * size / (12 * math.pi**2 * terms**2)

    def dense(self, w: Tensor, p: Tensor, q: Tensor, tail: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        column = w.squeeze(1).unsqueeze(-1)
        outer = (tail @ column) * column.mT
        norm = 1 + (1 + column.square().sum(-2, keepdim=True)).sqrt()
        p, q = (factor.narrow(1, 1, factor.shape[1] - 1) for factor in (p, q))  # without w ∧ γ
        return p, q, tail + (outer - outer.mT) / norm
