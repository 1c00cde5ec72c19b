"""Stiffness that a scheme gets wrong without diverging.

An implicit stage holds the measure fixed, and a wall holds back an unstable explicit step. Both
checks treat the particles of a sample as a system of their own.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.coefficients.constants import displaced, moving, with_constants
from torchmv.coefficients.values import diffusion_at, drift_at
from torchmv.measure.values import Function
from torchmv.schemes.constrained import moved_into
from torchmv.schemes.implicit import Implicit, ImplicitEuler, StageDrift
from torchmv.schemes.stepper import Stepper
from torchmv.solver.accuracy.sample import Sample, measure

# The fixed measure may hold back this share of the cloud's motion.
_ALLOWED_LAG = 0.25
# A lag is an ordinary error of the step unless the coupling is so much faster than the cloud.
_MIN_STIFFNESS = 4.0
# The motion of the cloud does not matter if it is below this share of its spread.
_NEGLIGIBLE = 0.1
_MAX_COORDINATES = 4
# A step may be unstable at this share of the particles, as it is beside a singular wall.
_ALLOWED_UNSTABLE = 0.25
# Slopes are taken over this share of a step.
_NUDGE = 0.05


class LagCheck:
    """Finds the rate K at which the drift follows a shift of the measure.

    With the measure fixed, the cloud as a whole moves 1 + Kδ times too slowly.
    """

    def __init__(self, scheme: Implicit, horizon: float) -> None:
        self.scheme = scheme
        self.horizon = horizon

    def warning(self, sample: Sample, dt: float, undo: Callable[[], None]) -> str | None:
        """What to tell the user, if the lag is material. ``undo`` puts back the model's state."""
        scheme, t, x = self.scheme, sample.t, sample.x
        drift = scheme.implicit_drift(t, x, measure(x))
        speed = drift.mean(-2, keepdim=True).abs()
        spread = x.std(-2, correction=0, keepdim=True)
        rounding = 100 * torch.finfo(x.dtype).eps * x.abs().amax(-2, keepdim=True)
        common = self._common_noise(t, x)

        def matters(time: Tensor | float) -> Tensor:
            return speed * time + common * time**0.5 > _NEGLIGIBLE * spread + rounding

        sizes = _NUDGE * (spread + speed * dt + common * dt**0.5) + rounding
        candidates = moving(scheme.model, matters(self.horizon)).flatten(0, -2).any(0)
        for k in candidates.nonzero().flatten().tolist()[:_MAX_COORDINATES]:
            y = x.clone()
            y[..., k] += sizes[..., k]
            together = scheme.implicit_drift(t, y, measure(y))
            coupling = (together - StageDrift(scheme, t, measure(x))(y)) / sizes
            lag = (coupling * dt / (1 + coupling.abs() * dt)).mean(-2, keepdim=True)
            rate = lag / (1 - lag.abs()) / dt
            relaxation = ((together - drift).mean(-2, keepdim=True) / sizes).abs()
            is_stiff = (lag.abs() > _ALLOWED_LAG) & (rate.abs() > _MIN_STIFFNESS * relaxation)
            # Rounding alone leaves a mean drift of about this size.
            is_driven = (speed > rate.abs() * rounding / 10) | (common > 0)
            wrong = is_stiff & is_driven & matters(relaxation.reciprocal().clamp(max=self.horizon))
            if wrong[..., k].any():
                return self._message(float(rate[..., k][wrong[..., k]][0]), dt, k)
        return None

    def _common_noise(self, t: Tensor, x: Tensor) -> Tensor:
        """The amplitude of the common noise that passes through the implicit stage."""
        amplitude = torch.zeros_like(x)
        if isinstance(self.scheme, ImplicitEuler):
            common = diffusion_at(self.scheme.model, t, x, measure(x)).common
            if common is not None:
                moving(self.scheme.model, amplitude).copy_(common.norm(dim=-1))
        return amplitude.mean(-2, keepdim=True)

    def _message(self, rate: float, dt: float, coordinate: int) -> str:
        return (
            f"{type(self.scheme).__name__} holds the measure fixed in its implicit stage, but the "
            f"interaction is stiff: the drift follows the measure at the rate K = {rate:.3g}, and "
            f"Kδ = {rate * dt:.3g}. So the speed of the whole cloud in coordinate {coordinate} is "
            f"off by the factor 1 + Kδ. Take steps below {0.1 / abs(rate):.3g}."
        )


class WallCheck:
    """Finds explicit steps that amplify a deviation, which ``wall`` keeps from diverging."""

    def __init__(self, scheme: Stepper, wall: Function) -> None:
        self.scheme = scheme
        self.wall = wall

    def warning(self, sample: Sample, dt: float, undo: Callable[[], None]) -> str | None:
        """What to tell the user, if many steps overshoot. ``undo`` puts back the model's state."""
        model, x = self.scheme.model, sample.x

        def step(x: Tensor) -> Tensor:
            undo()
            return dt * drift_at(model, sample.t, x, measure(x))

        start = step(x)
        move = with_constants(moved_into(self.wall, model, moving(model, x + start)), x) - x
        unstable = move.abs() > 1e3 * torch.finfo(x.dtype).eps * x.abs()
        # A particle that the drift presses against the wall does not turn back, and stays there.
        unstable = unstable & (step(x + move).sign() != move.sign())
        # Two rounds of the power method tell an eigenvalue from the push of another coordinate.
        for _ in range(2):
            change = (step(displaced(model, x, _NUDGE * move)) - start) / _NUDGE
            unstable = unstable & (change / move < -2)
            shares = unstable.flatten(0, -2).to(x.dtype).mean(0)
            if not shares.max() > _ALLOWED_UNSTABLE:
                return None
            factor = float((-change / move)[unstable].median())
            move = change / factor
        return (
            f"The steps of {type(self.scheme).__name__} are unstable for {float(shares.max()):.0%} "
            f"of the particles at t = {float(sample.t):.3g}: the step times the drift's slope is "
            f"about −{factor:.3g}, beyond −2. Only the wall {self.wall} keeps them from diverging. "
            f"Take steps well below {dt / factor:.3g}, or use an implicit or adaptive scheme."
        )
