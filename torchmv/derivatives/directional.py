"""Forward-mode products with the closure s(x, y) = f(x, EmpiricalMeasure(y)).

A product in x gives ∇f · v for all particles at once. One in y gives
(1/N) Σⱼ Dᴸf(xᵢ, μ)(yⱼ) vⱼ. Reverse mode would give the transposes.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmv import _torch
from torchmv.coefficients.values import Diffusion, diffusion_at
from torchmv.derivatives.forward_rules import forward_rules
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE

# PyTorch keeps the levels of forward mode for the whole process, so threads must take turns.
_forward_mode = threading.RLock()


def products(
    f: Callable[..., Sequence[Tensor | None]], primals: Sequence[Tensor], tangents: Sequence[Tensor]
) -> list[Tensor | None]:
    """The derivatives of the outputs of ``f`` along R directions, which lead in ``tangents``.

    An output that does not depend on ``primals`` gives None.
    """
    present: list[bool] = []

    def outputs(*duals: Tensor) -> tuple[Tensor, ...]:
        with forward_rules():
            values = f(*duals)
        present[:] = [
            v is not None and forward_ad.unpack_dual(v).tangent is not None for v in values
        ]
        kept = [v for v, varies in zip(values, present, strict=True) if varies and v is not None]
        return (*kept, duals[0])  # `jvp` refuses a function without outputs

    def product(*directions: Tensor) -> tuple[Tensor, ...]:
        with _forward_mode:
            return torch.func.jvp(outputs, points, directions)[1]

    points = tuple(map(torch.ops.aten.contiguous, primals))
    tangents = tuple(map(torch.ops.aten.contiguous, tangents))
    try:
        if len(tangents[0]) == 1:
            single = product(*(tangent.squeeze(0) for tangent in tangents))
            results = iter([result.unsqueeze(0) for result in single])
        else:
            results = iter(torch.vmap(product)(*tangents))
    except RuntimeError as error:
        if not any(word in str(error) for word in ("forward AD", "forward mode", "setup_context")):
            raise
        raise NotImplementedError(
            "This scheme needs a forward-mode derivative of the coefficient, and there is none: "
            f"{str(error).splitlines()[0]} Write that operation with others (torchmv.distance for "
            "torch.cdist), give a custom autograd.Function setup_context, jvp and vmap rules, or "
            "use Euler, which needs no derivative."
        ) from error
    return [next(results) if varies else None for varies in present]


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
            value = diffusion_at(self.model, self.t, x, self.mu._moved(y))
            return value.own, value.common

        tangents = [tangent for tangent in (state, atoms) if tangent is not None]
        own, common = products(closure, [self.x] * len(tangents), tangents)
        return Diffusion(own, common, self.model.noise == "diagonal")

    def across(self, atoms: Tensor, scale: float, batched: bool = True) -> Diffusion:
        """`along` the atoms, as a central difference over the displacements ``scale * atoms``.

        It is zero where a displacement leaves the diffusion's domain. With ``batched=False``
        the directions are taken in turn, for a diffusion that `torch.vmap` cannot run.
        """

        def difference(direction: Tensor) -> list[Tensor]:
            above, below = (
                diffusion_at(self.model, self.t, self.x, self.mu._moved(self.x + step * direction))
                for step in (scale, -scale)
            )
            pairs = (above.own, below.own), (above.common, below.common)
            slopes = [(a - b) / (2 * scale) for a, b in pairs if a is not None and b is not None]
            return [slope.nan_to_num(0.0, 0.0, 0.0) for slope in slopes]

        if batched and len(atoms) > 1:
            own, *common = torch.vmap(difference)(atoms)
        else:
            own, *common = map(torch.stack, zip(*map(difference, atoms), strict=True))
        return Diffusion(own, common[0] if common else None, self.model.noise == "diagonal")
