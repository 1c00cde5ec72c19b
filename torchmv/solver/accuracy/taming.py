"""How much of the particles' motion a tamed or truncated scheme removes."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.coefficients.constants import moving, with_zeros, without_last
from torchmv.coefficients.values import Diffusion, diffusion_at, drift_at
from torchmv.noise.grid import Grid
from torchmv.schemes.state_tamed import StateTamedEuler
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.truncated import TruncatedEuler
from torchmv.solver.accuracy.sample import Sample, measure

# Taming may remove the share _ALLOWED of the motion. On a coarse grid, where a larger error is
# expected, it may remove _COARSE / steps^rate, up to _MOST.
_ALLOWED, _COARSE, _MOST = 0.1, 3.0, 0.4
# The allowed share in the root mean square, which a few outliers dominate.
_ALLOWED_RMS = 0.5
# A loss does not matter if over the whole run it is less than this share of the particles' spread.
_NEGLIGIBLE = 0.01
# The share of that spread by which unbalanced forces may shift the mean.
_SHIFT = 0.03
# Squares of numbers up to this size can be summed in float64.
_HUGE = 1e100


class TamingCheck:
    """Compares the coefficients that a scheme applies with the model's own."""

    def __init__(self, scheme: Stepper, grid: Grid) -> None:
        self.scheme, self.dt, self.horizon = scheme, grid.dt, grid.dt * grid.steps
        self.by_state = isinstance(scheme, StateTamedEuler | TruncatedEuler)
        self.taming = scheme if self.by_state else scheme.taming
        rate = getattr(self.taming, "rate", 1.0)
        rate = min(rate, 1.0) if isinstance(rate, int | float) else 1.0
        self.allowed = min(max(_ALLOWED, _COARSE / grid.steps**rate), _MOST)

    @staticmethod
    def applies_to(scheme: Stepper) -> bool:
        by_state = isinstance(scheme, StateTamedEuler | TruncatedEuler)
        return by_state or getattr(scheme, "taming", None) is not None

    def warning(self, sample: Sample, undo: Callable[[], None]) -> str | None:
        """What to tell the user, if a material part of the drift or the noise is lost.

        ``undo`` puts back the model's state, so that a random model draws the same numbers again.
        """
        x, scheme = sample.x, self.scheme
        if isinstance(scheme, TruncatedEuler) and scheme.truncated(x, self.dt).equal(x):
            return None

        def drift(x: Tensor, atoms: Tensor) -> Tensor:
            undo()
            return drift_at(scheme.model, sample.t, x, measure(atoms)).detach()

        def noise(x: Tensor, atoms: Tensor) -> Tensor:
            undo()
            return noise_amplitude(diffusion_at(scheme.model, sample.t, x, measure(atoms)), x)

        full = drift_at(scheme.model, sample.t, x, measure(sample.atoms)).detach()
        applied = self._applied(drift, full, x, sample.atoms)
        lost = full - applied
        if not self.by_state and self._is_small(lost, full):
            return None
        sigma = noise(x, sample.atoms)
        applied_sigma = self._applied(noise, sigma, x, sample.atoms) if self.by_state else sigma
        if (
            self.by_state
            and self._is_small(lost, full)
            and self._is_small(sigma - applied_sigma, sigma)
        ):
            return None

        # A drift that restores the particle also wipes out its own errors, so each particle's
        # drift counts for the time in which it would relax.
        move = 0.1 * self.dt * applied
        rate = -(drift(x + move, sample.atoms) - full) / move
        duration = 1 / rate.double().nan_to_num(0.0, 0.0, 0.0).clamp(min=1 / self.horizon)
        spread = sample.atoms.double().var(-2, correction=0, keepdim=True)
        spread = _mean(spread + _finite(sigma).square() * self.horizon).sqrt()

        matters = _mean(_finite(lost)) * self.horizon > _NEGLIGIBLE * spread
        if share := self._excessive(_finite(lost) * duration, _finite(full) * duration, matters):
            return self._message(f"removes {share:.0%} of the drift", sample)
        if (self._shift(sample, full, applied, duration) > _SHIFT * spread).any():
            return self._message("unbalances the forces between particles", sample)
        lost = _finite(sigma - applied_sigma)
        matters = _mean(lost) * self.horizon**0.5 > _NEGLIGIBLE * spread
        if share := self._excessive(lost, _finite(sigma), matters):
            return self._message(f"removes {share:.0%} of the noise", sample)
        return None

    def _applied(
        self, f: Callable[[Tensor, Tensor], Tensor], value: Tensor, x: Tensor, atoms: Tensor
    ) -> Tensor:
        """The tamed or truncated form of the coefficient ``value = f(x, atoms)``."""
        scheme = self.scheme
        if isinstance(scheme, TruncatedEuler):
            return f(scheme.truncated(x, self.dt), scheme.truncated(atoms, self.dt))
        if isinstance(scheme, StateTamedEuler):
            return value / scheme.divisor(x, self.dt)
        return scheme.taming(value, self.dt).detach()  # type: ignore[operator]

    def _is_small(self, lost: Tensor, full: Tensor) -> bool:
        """Whether the loss is so small that the full estimate is not worth its time."""
        share = (lost / full).abs_().nan_to_num_(1.0).where(lost != 0, 0.0)
        if (largest := float(share.max())) <= self.allowed:
            return True
        within = _mean(lost.abs()) <= 0.75 * self.allowed * _mean(full.abs())
        return largest <= _ALLOWED_RMS and bool(within.all())

    def _excessive(self, lost: Tensor, full: Tensor, matters: Tensor) -> float:
        """The largest share that a coordinate loses, if it is more than allowed; otherwise 0."""
        mean = _mean(lost) / _mean(full)
        rms = (_mean(lost.square()) / _mean(full.square())).sqrt()
        shares = mean.where(mean > self.allowed, rms.where(rms > _ALLOWED_RMS, 0.0))
        return min(1.0, float(shares.where(matters, 0.0).max()))

    def _shift(self, sample: Sample, full: Tensor, applied: Tensor, duration: Tensor) -> Tensor:
        """How far the mean moves because forces that cancel are tamed unequally.

        A few slowed outliers pull on all the others for longer than they should.
        """
        lost = _finite(full - applied)
        slowed = lost > self.allowed * _finite(full)
        lasting = _finite(duration * full / applied).clamp(max=self.horizon)
        shift = applied.where(~slowed, 0.0).mean(-2, keepdim=True).abs()
        shift = shift * (lost * lasting).sum(-2, keepdim=True) / lost.sum(-2, keepdim=True)
        if sample.rows is None:  # Only the sum over all particles shows whether forces cancel.
            net, tamed = (drift.mean(-2, keepdim=True).abs() for drift in (full, applied))
            shift = shift.where(net < tamed / 4, 0.0)
        return _mean(_finite(shift))

    def _message(self, effect: str, sample: Sample) -> str:
        if self.by_state:
            name, states = type(self.scheme).__name__, moving(self.scheme.model, sample.atoms)
            cause = f"The taming in {name}({self.scheme.extra_repr()})"
            advice = (
                "Set radius to the size of the states, which reach "
                f"{float(states.norm(dim=-1).max()):.2g} there. If they are far out only for "
                "a while, use"
            )
        else:
            cause = repr(self.taming)
            advice = (
                "If the drift grows at most linearly, drop the taming (taming=None, or "
                "scheme=milstein or euler). Otherwise use"
            )
        return (
            f"{cause} {effect} at t = {float(sample.t):.3g}, so this run "
            f"does not follow the model's equation. {advice} AdaptiveMilstein(model) or "
            "AdaptiveEuler(model), which shorten the step instead, or take more steps."
        )


def noise_amplitude(diffusion: Diffusion, x: Tensor) -> Tensor:
    """The standard deviation that the noise gives each coordinate in a unit of time."""
    variance = torch.zeros_like(without_last(x, diffusion.constant), dtype=torch.float64)
    if diffusion.own is not None:
        squares = diffusion.own.double().square()
        variance = variance + (squares if diffusion.diagonal else squares.sum(-1))
    if diffusion.common is not None:
        variance = variance + diffusion.common.double().square().sum(-1)
    return with_zeros(variance.detach().sqrt(), diffusion.constant)


def _finite(values: Tensor) -> Tensor:
    """Magnitudes in float64, where one that has overflowed is just very large."""
    return values.double().abs().nan_to_num(0.0).clamp(max=_HUGE)


def _mean(values: Tensor) -> Tensor:
    """The mean of each coordinate, over particles and replicas."""
    return torch.mean(values.flatten(0, -2), 0)
