"""Euler and Milstein with sub-steps that shrink where the drift is large."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.coefficients.constants import moving
from torchmv.coefficients.evaluation import Coefficients
from torchmv.coefficients.values import as_time
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.noise.refinement import MAX_DEPTH, Interval
from torchmv.schemes.failure import StepError, largest
from torchmv.schemes.milstein_noise import milstein_noise
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import norm


class AdaptiveEuler(Stepper):
    """`Euler` on sub-steps. It halves δ until, at the start of a sub-step h, every particle has

        h |b(t, x, μ)| ≤ min(tolerance · δ, 1/2) · (radius + |x|).

    Strong order 1/2 in δ. The particles of a replica share their sub-steps, and the measure is
    renewed at each. Replicas choose theirs independently.

    Args:
        tolerance: the rate |b| / (radius + |x|) up to which a step is taken whole.
        floor: the shortest sub-step, as a fraction of δ. Below it, `StepError` is raised.
        max_substeps: the most sub-steps of one replica in one step, with the same error.
        radius: the size of ordinary states.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.full((1, 1), 10.0)  # Euler's step would end at -88.
        >>> mv.AdaptiveEuler(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0 * x))
        tensor([[2.2106]])
    """

    order = 0.5
    traceable = False

    def __init__(
        self,
        model: McKeanVlasovSDE,
        tolerance: float = 1.0,
        floor: float = 1e-9,
        max_substeps: int = 100_000,
        *,
        radius: float = 1.0,
    ) -> None:
        super().__init__(model)
        self.tolerance = arguments.positive("tolerance", tolerance)
        self.floor = arguments.positive("floor", floor)
        self.max_substeps = arguments.integer("max_substeps", max_substeps)
        self.radius = arguments.positive("radius", radius)
        if not 2.0**-MAX_DEPTH <= self.floor <= 1:
            raise ValueError(
                f"floor is a fraction of the step, from {2.0**-MAX_DEPTH:.2g} to 1; got {floor!r}."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"radius": 1.0} | state)  # An older pickle has no radius.

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        return _Bisection(self, as_time(t, x), x, increment).finish()

    def rates(self, x: Tensor, drift: Tensor) -> Tensor:
        """Each particle's |b| / (radius + |x|), ``(..., N, 1)``."""
        size = norm(moving(self.model, x.detach()))
        # Halving cannot help a non-finite drift, so take the step and let the solver report it.
        return (norm(drift.detach()) / (self.radius + size)).nan_to_num(0.0, 0.0)

    def reach(self, step_size: float) -> float:
        """The largest product of a sub-step's length and a particle's rate."""
        return min(self.tolerance * step_size, 0.5)

    def substep(self, at: Coefficients, interval: Interval) -> Tensor:
        """x + b h + the noise of the ``interval``, if it has any."""
        end = at.x + at.drift * interval.dt
        return end if interval.noise is None else end + self._noise(at.over(interval.noise))

    def _noise(self, at: Coefficients) -> Tensor:
        return at.noise

    def extra_repr(self) -> str:
        limits = f"floor={self.floor}, max_substeps={self.max_substeps}"
        radius = "" if self.radius == 1 else f", radius={self.radius}"
        return f"tolerance={self.tolerance}, {limits}{radius}"


class AdaptiveMilstein(AdaptiveEuler):
    """`Milstein` on the sub-steps of `AdaptiveEuler`. Strong order 1 in δ, for any noise.

    It takes the arguments of `AdaptiveEuler`, and `Milstein`'s ``lions``.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.ones(1, 1)  # The drift is small here, so the step is taken whole.
        >>> mv.AdaptiveMilstein(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0.5 * x))
        tensor([[1.6375]])
    """

    order = 1.0
    differentiates = True

    def __init__(
        self,
        model: McKeanVlasovSDE,
        tolerance: float = 1.0,
        floor: float = 1e-9,
        max_substeps: int = 100_000,
        lions: bool = True,
        *,
        radius: float = 1.0,
    ) -> None:
        super().__init__(model, tolerance, floor, max_substeps, radius=radius)
        self.lions = arguments.flag("lions", lions)

    def _noise(self, at: Coefficients) -> Tensor:
        return milstein_noise(at, self.lions)

    def extra_repr(self) -> str:
        return f"lions={self.lions}, {super().extra_repr()}"


@dataclass(frozen=True)
class _Point:
    """The particles at a time, with each one's rate and each replica's fastest."""

    elapsed: float
    at: Coefficients
    rates: Tensor
    fastest: Tensor


class _Bisection:
    """One step, which is halved recursively. Masks ``(..., 1, 1)`` pick replicas."""

    def __init__(self, scheme: AdaptiveEuler, t: Tensor, x: Tensor, increment: Increment) -> None:
        self.scheme, self.t, self.x, self.increment = scheme, t, x, increment
        self.reach = scheme.reach(increment.delta)
        self.substeps = torch.ones((*x.shape[:-2], 1, 1), dtype=torch.int64, device=x.device)

    def finish(self) -> Tensor:
        """The particles at the end of the step."""
        whole = Interval(self.increment.dt, self.increment)
        return self._cross(self._point(0.0, self.x), whole, self.substeps > 0)

    def _point(self, elapsed: float, x: Tensor) -> _Point:
        at = self.scheme.evaluate(self.t + elapsed, x, self.increment)
        rates = self.scheme.rates(x, at.drift)
        return _Point(elapsed, at, rates, at.mu.maximum(rates))

    def _cross(self, start: _Point, interval: Interval, active: Tensor) -> Tensor:
        """The ``active`` replicas after ``interval``; the others stay where they are."""
        halving = active & (start.fastest > self.reach / interval.dt)
        taking, x = active ^ halving, start.at.x
        has_values = _torch.has_values(x)
        # A meta or fake tensor has no values to decide by, so its step is halved once.
        if _torch.any_set(halving) if has_values else interval.dt == self.increment.dt:
            earlier, later = interval.halves()
            self.substeps = self.substeps + halving
            if has_values:
                self._require_progress(start, interval.dt, earlier.dt, halving)
            middle = self._point(start.elapsed + earlier.dt, self._cross(start, earlier, halving))
            x = self._cross(middle, later, halving)
        if has_values and not _torch.any_set(taking):
            return x
        return self.scheme.substep(start.at, interval).where(taking, x)

    def _require_progress(self, start: _Point, dt: float, half: float, halving: Tensor) -> None:
        scheme = self.scheme
        if half < scheme.floor * self.increment.delta:
            stuck, limit = halving, f"a sub-step below floor={scheme.floor:.3g} of the step"
        elif _torch.any_set(stuck := self.substeps > scheme.max_substeps):
            limit = f"more than max_substeps={scheme.max_substeps} sub-steps"
        else:
            return
        rate = largest(start.fastest.where(stuck, 0.0))
        reason = (
            f"at t = {float(start.at.t):.6g}, |drift| / ({scheme.radius:g} + |x|) = {rate:.3g} "
            f"calls for {limit}. The solution may blow up there. If it does not, use an implicit "
            f"scheme, raise tolerance={scheme.tolerance:g} to the model's ordinary rate per unit "
            f"of time and radius={scheme.radius:g} to the size of its states, or relax that limit."
        )
        failed = stuck & (start.rates > self.reach / dt)
        raise StepError.at(self.t, self.x, self.increment, failed, reason)
