"""The Euler–Maruyama scheme."""

from __future__ import annotations

from torch import Tensor, nn

from torchmv.coefficients.values import as_time, drift_at
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper, noise_term


class Euler(Stepper):
    """x + b_δ δ + σ ΔW + σ⁰ ΔW⁰, where b_δ is the drift after ``taming``. Strong order 1/2."""

    def __init__(self, model: McKeanVlasovSDE, taming: nn.Module | None = None) -> None:
        super().__init__(model)
        if taming is not None and not isinstance(taming, nn.Module):
            raise TypeError(f"taming must be None or an instance such as Taming(), got {taming!r}.")
        self.taming = taming

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        # The atoms are a tensor of their own, so that what reads them is told from what reads x.
        t, mu = as_time(t, x), increment.measure(x.view_as(x) if x.shape[-1] > 1 else x)
        drift = drift_at(self.model, t, x, mu)
        if self.taming is not None:
            drift = self.taming(drift, increment.step_size or increment.dt)
        return x + drift * increment.dt + self.noise(t, x, mu._moved(mu._atoms), increment)

    def noise(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure, increment: Increment) -> Tensor:
        """The stochastic part of the step."""
        return noise_term(self.diffusion(t, x, mu, increment), increment)
