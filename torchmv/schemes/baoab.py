"""The BAOAB splitting scheme for kinetic equations."""

import math

import torch
from torch import Tensor

from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import constant_count, with_constants
from torchmv.coefficients.values import as_drift, as_time, call
from torchmv.derivatives.roots import finite_sqrt
from torchmv.model import KineticSDE, like_velocities, phase_space, thermostat
from torchmv.noise.increment import Increment
from torchmv.schemes.stepper import Stepper


class BAOAB(Stepper):
    """Half a kick, half a flight, an exact Ornstein–Uhlenbeck stage, half a flight, half a kick.

    Strong order 1. For a force that depends on the positions alone, averages are of order 2, and
    without friction it is the leapfrog. A step evaluates the force twice. Positions diffuse
    too fast by the factor z coth z, for z = friction · δ / 2, and `solve` warns above 1.05.

    Example:
        >>> import torch, torchmv as mv
        >>> class Falling(mv.KineticSDE):
        ...     friction, temperature = 0.0, 0.0
        ...     def force(self, t, x, mu):
        ...         return -10.0
        >>> mv.solve(mv.BAOAB(Falling()), torch.zeros(1, 2), t1=1.0, steps=1).final
        tensor([[ -5., -10.]])
    """

    order = 1.0
    model: KineticSDE

    def __init__(self, model: KineticSDE) -> None:
        super().__init__(model)
        if not isinstance(model, KineticSDE):
            raise TypeError(f"BAOAB needs a KineticSDE, but {type(model).__name__} is none.")
        self._refuse_own_coefficients()

    def check(self, probe: Probe) -> None:
        self._refuse_own_coefficients()  # The model may have gained one since.
        super().check(probe)

    def _refuse_own_coefficients(self) -> None:
        model = self.model
        for name in ("drift", "diffusion", "common_diffusion"):
            method = getattr(model, name, None)
            if getattr(method, "__func__", method) is not getattr(KineticSDE, name, None):
                raise TypeError(
                    f"BAOAB reads only the force, friction and temperature, but "
                    f"{type(model).__name__} has its own {name}. Use Euler or Milstein."
                )

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        t, dt, (q, v) = as_time(t, x), increment.dt, phase_space(self.model, x)
        increment.require_fit(x, 2 * v.shape[-1], 0)
        friction, temperature = thermostat(self.model, v)
        dW = increment.dW.narrow(-1, v.shape[-1], v.shape[-1])

        v = v + dt / 2 * self._force(t, x, increment)
        q = q + dt / 2 * v
        decay, spread = _ornstein_uhlenbeck(friction * dt, temperature)
        v = decay * v + spread / math.sqrt(dt) * dW
        q = q + dt / 2 * v
        v = v + dt / 2 * self._force(t + dt, with_constants(torch.cat([q, v], -1), x), increment)
        return with_constants(torch.cat([q, v], -1), x)

    def _force(self, t: Tensor, x: Tensor, increment: Increment) -> Tensor:
        mu, v = increment.measure(x), phase_space(self.model, x)[1]
        mu.prepare(t, constant_count(self.model, x))
        return as_drift("force", like_velocities(call(self.model.force, t, x, mu), v), v, 0)


def _ornstein_uhlenbeck(
    damping: Tensor | float, temperature: Tensor | float
) -> tuple[Tensor | float, Tensor | float]:
    """The factor on the velocity and the standard deviation of its noise, for friction · δ."""
    library = torch if isinstance(damping, Tensor) else math
    variance = -temperature * library.expm1(-2 * damping)
    spread = finite_sqrt(variance) if isinstance(variance, Tensor) else math.sqrt(variance)
    return library.exp(-damping), spread
