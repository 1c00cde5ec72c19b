"""Areas from the Fourier series of the Brownian bridge, with Mrongowius and Rößler's tail."""

import math

import torch
from torch import Tensor

from torchmv.noise.areas.method import AreaMethod


class MrongowiusRoessler(AreaMethod):
    """A = (1/2π) [Σᵣ αᵣ ∧ (βᵣ − √2 w) / r + √(2ψ) (w ∧ γ + G)], with ψ = Σ_{r>p} 1/r².

    The part of the remainder that multiplies the increment w is Gaussian, and γ draws it exactly.
    """

    name = "mrongowius-roessler"
    stream = 4

    def error(self, terms: int, size: int) -> float:
        return size / (12 * math.pi**2 * terms**2)

    def draws(self, terms: int) -> int:
        return 2 * terms + 1

    def series(self, w: Tensor, normals: Tensor, terms: int) -> tuple[Tensor, Tensor]:
        gamma = normals.narrow(1, 0, 1)
        alpha, beta = normals.narrow(1, 1, 2 * terms).unflatten(1, (terms, 2)).unbind(2)
        r = torch.arange(1, terms + 1, dtype=w.dtype, device=w.device)
        p = alpha / (2 * math.pi * r.view(-1, *[1] * (w.ndim - 2)))
        q = beta - math.sqrt(2) * w
        return torch.cat([self.tail_scale(terms) * w, p], 1), torch.cat([gamma, q], 1)

    def tail_scale(self, terms: int) -> float:
        psi = math.pi**2 / 6 - math.fsum(1 / r**2 for r in range(1, terms + 1))
        return math.sqrt(2 * psi) / (2 * math.pi)
