"""Directional derivatives of the diffusion, as a function s(x, y) = σ(x, EmpiricalMeasure(y)).

A derivative in x gives ∇σ · v for all particles at once. One in y gives
(1/N) Σⱼ Dᴸσ(xᵢ, μ)(yⱼ) vⱼ. This takes forward mode, since reverse mode would give the transposes.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.coefficients.constants import constant_count
from torchmv.coefficients.values import Diffusion, diffusion_at
from torchmv.derivatives.directional import products
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE


@dataclass(frozen=True)
class Findings:
    """What the checks before a run have found out about a diffusion.

    Attributes:
        untracked: the operations in it that autograd does not track, such as ``item``.
        ranks: whether it takes an order statistic of the atoms, such as a median.
        uneven: whether it reads more of the atoms than their mean, so that a few may dominate it.
        couples: whether it reads the measure at all.
    """

    untracked: tuple[str, ...] = ()
    ranks: bool = False
    uneven: bool = True
    couples: bool = False


@dataclass(frozen=True)
class DiffusionDerivative:
    """The derivative of (σ, σ⁰) at the particles ``x`` and their measure ``mu``."""

    model: McKeanVlasovSDE
    t: Tensor
    x: Tensor
    mu: EmpiricalMeasure

    def along(self, *, state: Tensor | None = None, atoms: Tensor | None = None) -> Diffusion:
        """Its values for R directions ``(R, ..., N, d)`` of the state, of the atoms or of both."""

        def closure(*moved: Tensor) -> tuple[Tensor | None, Tensor | None]:
            # Inside the transform, `autograd.grad` can only reach a tensor that was made there.
            fixed = self.x.view_as(self.x) if _torch.needs_gradient(self.x) else self.x
            x = fixed if state is None else moved[0]
            y = fixed if atoms is None else moved[-1]
            value = diffusion_at(self.model, self.t, x, self.mu.moved(y))
            return value.own, value.common

        tangents = [tangent for tangent in (state, atoms) if tangent is not None]
        if not tangents or any(tangent.shape[1:] != self.x.shape for tangent in tangents):
            raise ValueError(
                f"along needs state= or atoms= as R directions of shape {tuple(self.x.shape)}, "
                "stacked in dimension 0. For one direction v, pass v.unsqueeze(0)."
            )
        return self._slope(*products(closure, [self.x] * len(tangents), tangents))

    def across(self, atoms: Tensor, scale: float, batched: bool = True) -> Diffusion:
        """Like ``along(atoms=atoms)``, but a central difference over ``scale * atoms``.

        It is zero where a displacement leaves the diffusion's domain. With ``batched=False``
        the directions are taken in turn, for a diffusion that `torch.vmap` cannot run.
        """

        def difference(direction: Tensor) -> list[Tensor]:
            above, below = (
                diffusion_at(self.model, self.t, self.x, self.mu.moved(self.x + step * direction))
                for step in (scale, -scale)
            )
            pairs = (above.own, below.own), (above.common, below.common)
            slopes = [(a - b) / (2 * scale) for a, b in pairs if a is not None and b is not None]
            return [slope.nan_to_num(0.0, 0.0, 0.0) for slope in slopes]

        if batched and len(atoms) > 1:
            own, *common = torch.vmap(difference)(atoms)
        else:
            own, *common = map(torch.stack, zip(*map(difference, atoms), strict=True))
        return self._slope(own, *common)

    def _slope(self, own: Tensor | None, common: Tensor | None = None) -> Diffusion:
        diagonal = self.model.noise == "diagonal"
        return Diffusion(own, common, diagonal, constant_count(self.model, self.x))
