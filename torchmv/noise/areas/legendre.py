"""Areas from the Legendre coefficients ξₖ of white noise, with ξ₀ the increment."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchmv.noise.areas.method import AreaMethod


class Legendre(AreaMethod):
    """A = ½ Σₖ ξₖ ∧ ξₖ₊₁ / √((2k+1)(2k+3)), kept up to ξₚ.

    Between particles the series has no tail, so it has rank p + 1 and is never formed. A
    particle's own areas add a Gaussian tail with the remainder's variance 1/(8p + 4).
    """

    name = "legendre"
    stream = 0
    matrix_free = True

    def error(self, terms: int, size: int) -> float:
        # Given every second coefficient, the remainder is Gaussian. This bounds the effect of
        # replacing its covariance by the mean.
        return size / (16 * terms**2)

    def cross_error(self, terms: int, particles: int, m: int) -> float:
        return 1 / (8 * terms + 4) + 1 / (4 * terms + 4)

    def cost(self, terms: int, particles: int, m: int) -> float:
        return particles * m * (2 * terms + 1)

    def draws(self, terms: int) -> int:
        return terms

    def series(self, w: Tensor, normals: Tensor, terms: int) -> tuple[Tensor, Tensor]:
        k = torch.arange(terms, dtype=w.dtype, device=w.device).view(-1, *[1] * (w.ndim - 2))
        lower = torch.cat([w, normals.narrow(1, 0, terms - 1)], 1)
        return lower * (0.5 * ((2 * k + 1) * (2 * k + 3)).rsqrt()), normals

    def tail_scale(self, terms: int) -> float:
        return 1 / math.sqrt(8 * terms + 4)


@functools.lru_cache(maxsize=16)
def coarsening(terms: int, parts: int) -> np.ndarray:
    """M with √δ ξₖ = Σ M[k, f, j] √(δ/parts) ξⱼ⁽ᶠ⁾ for a step cut into equal parts f.

    It is exact, since a polynomial of degree k is one of degree k on each part.
    """
    nodes, weights = np.polynomial.legendre.leggauss(terms + 1)

    def basis(points: np.ndarray) -> np.ndarray:
        return np.polynomial.legendre.legvander(points, terms) * np.sqrt(
            2 * np.arange(terms + 1) + 1
        )

    whole = basis((2 * np.arange(parts)[:, None] + nodes + 1) / parts - 1)
    return np.ascontiguousarray(
        (whole.swapaxes(1, 2) @ (basis(nodes) * weights[:, None] / 2)).swapaxes(0, 1)
    )
