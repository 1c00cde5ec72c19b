"""Euler's scheme with drift and diffusion tamed by the size of the state."""

from __future__ import annotations

from torch import Tensor

from torchmv import arguments
from torchmv.coefficients.values import as_time, drift_at
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper, noise_term
from torchmv.schemes.taming import norm


class StateTamedEuler(Stepper):
    """x + (b δ + σ ΔW + σ⁰ ΔW⁰) / (1 + δ^rate · (|x| / radius)^power).

    Strong order min(rate, 1/2), also for a super-linear diffusion.

    Args:
        power: at least q, for coefficients that grow like |x|^(q+1); the default suits a cubic.
        radius: the size of ordinary states.
    """

    def __init__(
        self, model: McKeanVlasovSDE, power: float = 2.0, rate: float = 0.5, radius: float = 1.0
    ) -> None:
        super().__init__(model)
        self.power = arguments.finite("power", power)
        if self.power < 1:
            raise ValueError(f"power must be at least 1, got {power!r}.")
        self.rate = arguments.positive("rate", rate)
        self.radius = arguments.positive("radius", radius)

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        t, mu = as_time(t, x), increment.measure(x)
        change = drift_at(self.model, t, x, mu) * increment.dt
        change = change + noise_term(self.diffusion(t, x, mu._moved(x), increment), increment)
        return x + change / self._divisor(x, increment.step_size or increment.dt)

    def _divisor(self, x: Tensor, step_size: float) -> Tensor:
        return 1 + step_size**self.rate * (norm(x) / self.radius) ** self.power

    def extra_repr(self) -> str:
        return f"power={self.power}, rate={self.rate}, radius={self.radius}"
