"""The drift-implicit Euler scheme, and the implicit stage that it shares with the split step."""

from __future__ import annotations

import contextlib
import math
import warnings

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import largest_along, quasi_random
from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.constants import constant_count, displaced, moving, with_constants
from torchmv.coefficients.evaluation import Coefficients
from torchmv.coefficients.values import as_drift
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.iterate import Iterate
from torchmv.noise.increment import Increment
from torchmv.schemes import newton
from torchmv.schemes.failure import StepError, largest
from torchmv.schemes.stepper import Stepper


class StageDrift:
    """v(t, y, μ) as a function of y, where each particle's own atom of μ moves with it."""

    def __init__(self, scheme: Implicit, t: Tensor, mu: EmpiricalMeasure) -> None:
        self.scheme, self.t, self.mu = scheme, t, mu
        self._follows_values = True

    def __call__(self, y: Tensor) -> Tensor:
        iterate = Iterate(y)
        with iterate if self._follows_values else contextlib.nullcontext():
            drift = self.scheme.implicit_drift(self.t, iterate.y, self.mu.seen_from(iterate))
        # Tracking which tensors derive from y is slow, and most drifts do not need it.
        self._follows_values = iterate.was_unclear
        return drift


class Implicit(Stepper):
    """A scheme in which each particle solves y = c + δ v(t, y, μ), with the other atoms frozen."""

    traceable = False

    @property
    def implicit_name(self) -> str:
        """The name of the model's method v."""
        return "drift"

    def implicit_drift(self, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
        """v, in the shape of ``x``."""
        name = self.implicit_name
        mu.prepare(t, constant := constant_count(self.model, x))
        return as_drift(name, getattr(self.model, name)(t, x, mu), x, constant)

    def check(self, probe: Probe) -> None:
        probe.require_rowwise(self.implicit_name, lambda *at: [self.implicit_drift(*at)])
        if self._jumps_at_own_atom(probe):
            warnings.warn(
                f"The {self.implicit_name} jumps when a particle leaves its own old position, "
                f"which stays among mu.atoms in the implicit stage of {type(self).__name__}. The "
                "result may be wrong at any step size. Write sums over pairs as "
                "mu.interact(kernel, x), leave them out of stiff_drift, or use an explicit scheme.",
                RuntimeWarning,
                stacklevel=2,
            )
        super().check(probe)

    def _jumps_at_own_atom(self, probe: Probe) -> bool:
        """Whether freezing the atoms makes an error that does not shrink with the move."""
        if not probe.has_values or _torch.is_transformed(probe.x):
            return False
        t, x, eps = probe.times[-1], probe.x, torch.finfo(probe.x.dtype).eps
        sizes = x.abs() + 1e-3 * largest_along(x, -1)
        move = sizes * (quasi_random(x) - 0.5).sign() * eps**0.75

        def drift_and_error(y: Tensor) -> tuple[Tensor, Tensor]:
            right = self.implicit_drift(t, y, ProbeMeasure(y))
            gap = (StageDrift(self, t, ProbeMeasure(x))(y) - right).abs()
            return right, gap.where(gap > eps**0.25 * largest_along(right, -1), 0)

        try:
            near_drift, near = drift_and_error(displaced(self.model, x, move))
            if not near.any():
                return False
            far_drift, far = drift_and_error(displaced(self.model, x, 16 * move))
            # Where the terms of the drift cancel, its change over the move bounds its rounding.
            rounding = 16 * largest_along(far_drift - near_drift, -1)
            return bool(((near > far / 2) & (near > rounding)).any())
        except Exception:  # The points are outside the model's domain.
            return False

    def stage(self, at: Coefficients, c: Tensor) -> Tensor:
        """The root y of y = c + δ v(t, y, μ), with the time and the measure of ``at``.

        Raises:
            StepError: some particle's equation was not solved.
        """
        t, x, mu, increment = at.t, at.x, at.mu, at.increment
        self.check_findings(t, x)

        def anywhere(flags: Tensor) -> Tensor:
            # The measure joins the shards, so that all processes iterate equally often.
            return mu.maximum(flags.to(x.dtype)) > 0

        model, drift = self.model, StageDrift(self, t, mu)

        def change(y: Tensor) -> Tensor:
            return increment.dt * moving(model, drift(with_constants(y, x)))

        def mean(values: Tensor) -> Tensor:
            return mu.average(values, values.ndim - 2)

        root = newton.fixed_point(change, moving(model, c), moving(model, x), anywhere, mean)
        if _torch.has_values(x) and _torch.any_set(anywhere(root.unsolved)):
            sizes = root.residual.nan_to_num(math.inf, math.inf).where(root.unsolved, 0.0)
            residual = largest(mu.maximum(sizes))
            reason = (
                f"Newton's method left a residual of {residual:.3g} after {newton.ITERATIONS} "
                f"iterations. The implicit equation has one root if the {self.implicit_name} is "
                "finite and continuous and δ times its one-sided Lipschitz constant is below 1. "
                "Take more steps, or an explicit scheme for a drift with jumps."
            )
            raise StepError.at(t, x, increment, root.unsolved, reason, residual)
        return with_constants(root.y, x)


class ImplicitEuler(Implicit):
    """y = x + b(t, y, μ) δ + σ(t, x, μ) ΔW + σ⁰(t, x, μ) ΔW⁰, where μ is the measure of x.

    Strong order 1/2, and stable for a drift that is stiff or super-linear in the state. A step
    costs a few Newton iterations, each with d derivatives of the drift.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.full((1, 1), 10.0)  # Euler's step would end at -88.
        >>> mv.ImplicitEuler(mv.models.Example2())(0.0, x, mv.Increment(0.1, dW=0 * x))
        tensor([[4.0948]])
    """

    order = 0.5

    def forward(self, t: Tensor | float, x: Tensor, increment: Increment) -> Tensor:
        at = self.evaluate(t, x, increment)
        return self.stage(at, at.with_correction(x + at.noise))
