"""Euler and Milstein with sub-steps that shrink where the drift is large."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch, arguments
from torchmv.coefficients.values import as_time, drift_at
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.increment import Increment
from torchmv.noise.refinement import MAX_DEPTH, Interval
from torchmv.schemes.euler import Euler
from torchmv.schemes.failure import StepError, largest
from torchmv.schemes.milstein import Milstein
from torchmv.schemes.taming import norm


class Adaptive(Euler):
    """Halves a step δ until each sub-step h has, at its start and for every particle,

        h |b(t, x, μ)| ≤ min(tolerance · δ, 1/2) · (1 + |x|).

    The particles of a replica share their sub-steps, and the measure is renewed at each. Replicas
    choose theirs independently.
    """

    traceable = False

    def _configure(self, tolerance: float, floor: float, max_substeps: int) -> None:
        del self.taming
        self.tolerance = arguments.positive("tolerance", tolerance)
        self.floor = arguments.positive("floor", floor)
        self.max_substeps = arguments.integer("max_substeps", max_substeps)
        if not 2.0**-MAX_DEPTH <= self.floor <= 1:
            raise ValueError(
                f"floor is a fraction of the step, from {2.0**-MAX_DEPTH:.2g} to 1; got {floor!r}."
            )

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        return _Walk(self, as_time(t, x), x, increment).finish()

    def extra_repr(self) -> str:
        limits = f"tolerance={self.tolerance}, floor={self.floor}, max_substeps={self.max_substeps}"
        return ", ".join(filter(None, [super().extra_repr(), limits]))


class AdaptiveEuler(Adaptive):
    """`Euler` on the sub-steps of `Adaptive`. Strong order 1/2 in the step δ.

    Args:
        tolerance: the rate |b| / (1 + |x|) up to which a step is taken whole.
        floor: the shortest sub-step, as a fraction of δ. Below it, `StepError` is raised.
        max_substeps: the most sub-steps of one replica in one step, with the same error.
    """

    def __init__(
        self,
        model: McKeanVlasovSDE,
        tolerance: float = 1.0,
        floor: float = 1e-9,
        max_substeps: int = 100_000,
    ) -> None:
        super().__init__(model)
        self._configure(tolerance, floor, max_substeps)


class AdaptiveMilstein(Adaptive, Milstein):
    """`Milstein` on the sub-steps of `Adaptive`. Strong order 1 in the step δ, for any noise.

    The arguments are those of `AdaptiveEuler`, and `Milstein`'s ``lions``.
    """

    def __init__(
        self,
        model: McKeanVlasovSDE,
        tolerance: float = 1.0,
        floor: float = 1e-9,
        max_substeps: int = 100_000,
        lions: bool = True,
    ) -> None:
        Milstein.__init__(self, model, lions=lions)
        self._configure(tolerance, floor, max_substeps)


@dataclass(frozen=True)
class _Point:
    """The particles at a time, with each one's rate |b| / (1 + |x|) and each replica's fastest."""

    elapsed: float
    t: Tensor
    x: Tensor
    mu: EmpiricalMeasure
    drift: Tensor
    rates: Tensor
    fastest: Tensor


class _Walk:
    """One step, as a walk through its dyadic tree. Masks ``(..., 1, 1)`` pick replicas."""

    def __init__(self, scheme: Adaptive, t: Tensor, x: Tensor, increment: Increment) -> None:
        self.scheme, self.t, self.x, self.increment = scheme, t, x, increment
        self.step_size = increment.step_size or increment.dt
        self.reach = min(scheme.tolerance * self.step_size, 0.5)
        self.substeps = torch.ones((*x.shape[:-2], 1, 1), dtype=torch.int64, device=x.device)

    def finish(self) -> Tensor:
        """The particles at the end of the step."""
        whole = Interval(self.increment.dt, self.increment)
        return self._cross(self._point(0.0, self.x), whole, self.substeps > 0)

    def _point(self, elapsed: float, x: Tensor) -> _Point:
        t, mu = self.t + elapsed, self.increment.measure(x)
        drift = drift_at(self.scheme.model, t, x, mu)
        # No sub-step mends a non-finite drift: it is taken, and the solver reports the divergence.
        rates = (norm(drift.detach()) / (1 + norm(x.detach()))).nan_to_num(0.0, 0.0)
        return _Point(elapsed, t, x, mu, drift, rates, mu._maximum(rates))

    def _cross(self, start: _Point, interval: Interval, active: Tensor) -> Tensor:
        """The ``active`` replicas after ``interval``; the others stay where they are."""
        halving = active & (start.fastest > self.reach / interval.dt)
        taking, x = active ^ halving, start.x
        has_values = _torch.has_values(x)
        # Without values to look at, the step is halved once.
        if _torch.any_set(halving) if has_values else interval.dt == self.increment.dt:
            earlier, later = interval.halves()
            self.substeps = self.substeps + halving
            if has_values:
                self._require_progress(start, interval.dt, earlier.dt, halving)
            middle = self._point(start.elapsed + earlier.dt, self._cross(start, earlier, halving))
            x = self._cross(middle, later, halving)
        if has_values and not _torch.any_set(taking):
            return x
        end = start.x + start.drift * interval.dt
        if interval.noise is not None:
            mu = start.mu._moved(start.x)
            end = end + self.scheme.noise(start.t, start.x, mu, interval.noise)
        return end.where(taking, x)

    def _require_progress(self, start: _Point, dt: float, half: float, halving: Tensor) -> None:
        scheme = self.scheme
        if half < scheme.floor * self.step_size:
            stuck, limit = halving, f"a sub-step below floor={scheme.floor:.3g} of the step"
        elif _torch.any_set(stuck := self.substeps > scheme.max_substeps):
            limit = f"more than max_substeps={scheme.max_substeps} sub-steps"
        else:
            return
        rate = largest(start.fastest.where(stuck, 0.0))
        reason = (
            f"at t = {float(start.t):.6g}, |drift| / (1 + |x|) = {rate:.3g} calls for {limit}. "
            "The solution may blow up there. If it does not, use an implicit scheme, raise "
            f"tolerance={scheme.tolerance:g}, or relax that limit."
        )
        failed = stuck & (start.rates > self.reach / dt)
        raise StepError.at(self.t, self.x, self.increment, failed, reason)
