"""What every scheme is."""

from __future__ import annotations

from collections.abc import Iterator

from torch import Tensor, nn

from torchmv.checks.probe import Probe
from torchmv.coefficients.values import Diffusion, diffusion_at
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment


class Stepper(nn.Module):
    """One step of a scheme: ``stepper(t, x, increment)`` gives the next particles.

    Attributes:
        model: the equation.
        traceable: False for a scheme whose control flow depends on the particles' values. It runs
            eagerly under ``compile="auto"``.
        shardable: False for a scheme that cannot run on a part of the particles.
    """

    traceable: bool = True
    shardable: bool = True

    def __init__(self, model: McKeanVlasovSDE) -> None:
        super().__init__()
        if not isinstance(model, McKeanVlasovSDE):
            raise TypeError(
                f"{type(self).__name__} needs an instance of a McKeanVlasovSDE subclass, "
                f"got {model!r}."
            )
        self.model = model

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        """The particles ``(..., N, d)`` at time ``t + increment.dt``."""
        raise NotImplementedError

    def check(self, probe: Probe) -> None:
        """Raise if this scheme would be silently wrong for the model. `solve` calls it first.

        By default it checks the schemes for the same model that this one holds.
        """
        for inner in _held(self, self.model, {self, self.model}):
            inner.check(probe)

    def diffusion(
        self, t: Tensor, x: Tensor, mu: EmpiricalMeasure, increment: Increment
    ) -> Diffusion:
        """The model's diffusion, checked against the noise that is to drive it."""
        diffusion = diffusion_at(self.model, t, x, mu)
        (m, m0), dW, common_dW = diffusion.sizes(x), increment.dW, increment.common_dW
        if dW.shape != (*x.shape[:-1], m):
            raise ValueError(
                f"dW must have shape (..., N, m) = {(*x.shape[:-1], m)}, got {tuple(dW.shape)}."
            )
        if (dW.dtype, dW.device) != (x.dtype, x.device):
            raise TypeError(
                f"dW has dtype {dW.dtype} on device {dW.device}, but the particles have "
                f"{x.dtype} on {x.device}. Convert it with .to(x)."
            )
        if m0 != (given := 0 if common_dW is None else common_dW.shape[-1]):
            raise ValueError(
                f"The model has {m0} common Brownian motions, but the increment has {given}. "
                "Pass them as Increment(dt, dW, common_dW=...), of shape (..., m0)."
            )
        return diffusion


def _held(module: nn.Module, model: McKeanVlasovSDE, seen: set[nn.Module]) -> Iterator[Stepper]:
    """The outermost steppers for ``model`` within ``module``. Each checks those that it holds."""
    for child in module.children():
        if child not in seen:
            seen.add(child)
            if isinstance(child, Stepper) and child.model is model:
                yield child
            else:
                yield from _held(child, model, seen)


def noise_term(diffusion: Diffusion, increment: Increment) -> Tensor:
    """σ ΔW + σ⁰ ΔW⁰."""
    common_dW = increment.common_dW
    return diffusion.times(increment.dW, None if common_dW is None else common_dW.unsqueeze(-2))
