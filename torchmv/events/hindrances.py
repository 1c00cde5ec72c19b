"""What keeps a level from zero, although its Brownian bridge gets there.

The bridge knows the model only at the start of the step. For the few particles that it fires, the
model is tried again just before the level's zero. If it differs grossly there, the chance exp(−I)
of a crossing gets a larger exponent I, and a second draw thins the crossings to that chance.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv.coefficients.constants import moving
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import drift_at
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.boundary import approach, has_constant_noise, remaining_variance
from torchmv.events.event import Rows
from torchmv.events.level_noise import LEVEL, LevelNoise
from torchmv.measure.iterate import Iterate

# The model is tried where this share of the level is left.
_LEFT = 0.01
# A level is flat if its zero is this many times as far away as its slope suggests.
_FLAT = 1.5
# Noise of the size level^p vanishes if p exceeds the first, and cannot reach zero from the second.
_VANISHING, _PROPORTIONAL = 0.2, 0.95


class Step(NamedTuple):
    """What the bridge knows of a step besides its start.

    Attributes:
        free: the particles at its end, before any domain has moved them.
        confine: moves particles into the scheme's domain, if that has walls.
        frozen_drift: whether the drift keeps its first value throughout, as in Euler's scheme.
    """

    free: Tensor
    confine: Callable[[Tensor], Tensor] | None
    frozen_drift: bool


def unhindered(noise: LevelNoise, step: Step, after: Tensor, returned: Rows, sunk: Tensor) -> Rows:
    """Those ``returned`` particles that cross. The ``sunk`` ones end the step past the level."""
    start = noise.start
    needed = len(returned) > 0 and not _is_brownian(noise, step, after, returned)
    # A stiff drift makes the crossings of the scheme itself doubtful too.
    doubtful = None if step.frozen_drift else sunk & (noise.variance > 0)
    if not start.on_any_process(needed or (doubtful is not None and bool(doubtful.any()))):
        return returned
    rows = returned if doubtful is None else Rows.of_flags(returned.flags() | doubtful)
    way = _Way(noise, step, rows, after)
    brownian = way.brownian()
    exponent, stiff = way.stiff_drift()
    for other in (way.wall(), way.flat_level(), way.vanishing_noise()):
        exponent = exponent.fmax(other)
    bridged = rows.number(returned.flags()) > 0
    thinned = bridged & (exponent > brownian)
    if start.on_any_process(bool((thinned & exponent.isfinite()).any())):
        normals = noise.normals(noise.draws().count - 1, 1, rows, draw=1).squeeze(0)
        thinned = thinned & ~(torch.special.ndtr(normals) < (brownian - exponent).exp())
    if (stiff & ~thinned).any():
        warn_caller(
            "A Crossing has fired against a stiff drift, which pulls its level back within less "
            "than a step. Neither the scheme nor the bridge then has the right chance of a "
            "crossing. Take steps shorter than the time in which the drift relaxes.",
            AccuracyWarning,
        )
    return rows.where(bridged & ~thinned)


def _is_brownian(noise: LevelNoise, step: Step, after: Tensor, rows: Rows) -> bool:
    """Whether these levels show, without a further call of the model, that nothing hinders them."""
    if not step.frozen_drift or step.confine is not None or noise.reads_measure:
        return False
    level, variance = rows.number(noise.value), rows.number(noise.variance)
    # A flat level or a vanishing noise would give different levels different variances.
    if (variance == variance[0]).all() and level.max() > 1.1 * level.min():
        return True
    return has_constant_noise(noise) and _is_linear(noise, step, after, rows)


def _is_linear(noise: LevelNoise, step: Step, after: Tensor, rows: Rows) -> bool:
    """Whether the gradient explains the change of these levels, up to rounding."""
    a, b = rows.number(noise.value), rows.number(after)
    terms = rows.of(noise.gradient) * rows.of(moving(noise.start.model, step.free))
    rounding = 16 * torch.finfo(after.dtype).eps * (a + b.abs() + terms.abs().sum(-1))
    return bool(((b - a - linear_change(noise, step, rows)).abs() <= rounding).all())


def linear_change(noise: LevelNoise, step: Step, rows: Rows) -> Tensor:
    """The change of the levels in ``rows`` over the step, as their gradient predicts it."""
    moved = moving(noise.start.model, rows.of(step.free) - rows.of(noise.start.x))
    return (rows.of(noise.gradient) * moved).sum(-1)


class _Way:
    """The way from some particles at the start of a step to just before the zero of their level.

    Its tensors have one number for each of the ``rows``. Each method gives the exponent of one
    hindrance, which is 0 where that is absent.

    Attributes:
        a, b: the level at the two ends of the step.
        share: the part of the level that is left at the end of the way.
    """

    def __init__(self, noise: LevelNoise, step: Step, rows: Rows, after: Tensor) -> None:
        self.noise, self.step, self.rows = noise, step, rows
        self.a, self.b, self.variance = map(rows.number, (noise.value, after, noise.variance))
        start, direction = noise.start, noise.direction(noise.gradient)
        if step.confine is not None:  # The drift may carry a level without noise to a wall.
            chord = (step.free - start.x) / (self._level(step.free) - noise.value)
            direction = direction.where(noise.variance > 0, chord.nan_to_num(0, 0, 0))
        target = _LEFT * noise.value
        self.direction = direction
        self.near = approach(start, self._level, noise.value, direction, rows.flags(), target)
        self.found = rows.number(self.near.found) > 0
        self.share = rows.number(self.near.level) / self.a

    def brownian(self) -> Tensor:
        """The exponent without any hindrance."""
        return self._bridge(self.a, self.b)

    def wall(self) -> Tensor:
        """A wall that comes before the zero cannot be passed."""
        if self.step.confine is None:
            return torch.zeros_like(self.a)
        confined = self.rows.number(self._level(self.step.confine(self.near.x)))
        return self._never(self.found & (confined > (self.share + _LEFT) * self.a))

    def flat_level(self) -> Tensor:
        """A level that flattens gives way to its tangent, shifted to have the same zero."""
        if self.noise.reads_measure:  # The moves of the others would distort the distance.
            return torch.zeros_like(self.a)
        a = self.rows.number(self.near.distance) / (1 - self.share)
        exponent = self._bridge(a, a + linear_change(self.noise, self.step, self.rows))
        has_no_zero = self.rows.number(self.near.lowest) > 5 * _LEFT * self.a
        return exponent.where(self.found & (a > _FLAT * self.a), self._never(has_no_zero))

    def vanishing_noise(self) -> Tensor:
        """Lamperti's transform measures the way in units of a noise of the size level^p."""
        noise, start = self.noise, self.noise.start
        if not start.on_any_process(not has_constant_noise(noise)):
            return torch.zeros_like(self.a)
        left = remaining_variance(noise, noise.gradient, self.direction, start, self.near.x)
        left = self.rows.number(left)
        power = left.log() / (2 * self.share.log())
        vanishes = self.found & (power > _VANISHING)
        if not start.on_any_process(bool(vanishes.any())):
            return torch.zeros_like(self.a)
        exponent = self.brownian() * (self.a / self.b).pow(power) / (1 - power).square()
        # Feller's test shows whether the drift keeps the level off zero.
        repelled = 2 * self._last_drift * self.share * self.a >= left * self.variance
        exponent = exponent.masked_fill(repelled | (power > _PROPORTIONAL), math.inf)
        return exponent.where(vanishes & (self.b > 0), 0)

    def stiff_drift(self) -> tuple[Tensor, Tensor]:
        """The exponent, and where the drift is stiff and holds the level clearly above zero."""
        start, dt = self.noise.start, self.noise.start.increment.dt
        stiff = torch.zeros_like(self.found)
        if not self.step.frozen_drift:  # A weaker drift cannot meet the two conditions below.
            strong = self._last_drift > (self.variance / (2 * dt)).sqrt()
            stiff = self.found & (self.variance > 0) & strong
        if not start.on_any_process(bool(stiff.any())):
            return torch.zeros_like(self.a), stiff
        first_drift = self.rows.number(_level_drift(self.noise, start.x))
        rate = (self._last_drift - first_drift) / ((1 - self.share) * self.a)
        rest = self.share * self.a + self._last_drift / rate
        stationary = self.variance / (2 * rate)
        stiff = stiff & (rate * dt > 1) & (rest.square() > stationary)
        exponent = _ornstein_uhlenbeck(self.a, self.b, rest, stationary, rate * dt)
        return exponent.where(stiff, 0), stiff

    @functools.cached_property
    def _last_drift(self) -> Tensor:
        return self.rows.number(_level_drift(self.noise, self.near.x))

    def _bridge(self, a: Tensor, b: Tensor) -> Tensor:
        return (2 * a * b / (self.variance * self.noise.start.increment.dt)).where(b > 0, 0)

    def _never(self, flags: Tensor) -> Tensor:
        return torch.zeros_like(self.a).masked_fill(flags, math.inf)

    def _level(self, x: Tensor) -> Tensor:
        noise, start = self.noise, self.noise.start
        return (start.at(x) if noise.reads_measure else start).number(LEVEL, noise.level, x)


def _level_drift(noise: LevelNoise, x: Tensor) -> Tensor:
    """The rate at which the drift at the points ``x`` moves the linearised level."""
    start = noise.start
    mu = start.at(x).mu if noise.reads_measure else start.mu.seen_from(Iterate(x))
    with trial(start.model):
        drift = drift_at(start.model, start.t, x, mu)
    if noise.coupled is not None or (noise.reads_measure and noise.diffusion.common is not None):
        return noise.along(drift.unsqueeze(0)).squeeze(0)
    return (noise.gradient * moving(start.model, drift)).sum(-1, keepdim=True)


def _ornstein_uhlenbeck(
    a: Tensor, b: Tensor, rest: Tensor, variance: Tensor, duration: Tensor
) -> Tensor:
    """I for an Ornstein–Uhlenbeck bridge from ``a`` to ``b``, to leading order.

    Its stationary law has the mean ``rest`` and this ``variance``, and the ``duration`` is in units
    of its relaxation time. At the likeliest time of a crossing, I is mean² / (2 variance), which
    is exact for a Brownian bridge. A long bridge adds crossings at Kramers' rate.
    """
    shares = torch.linspace(-12, 12, 65, dtype=a.dtype, device=a.device).sigmoid().unsqueeze(-1)
    since, until = shares * duration, (1 - shares) * duration
    early, late, whole = (-(-2 * time).expm1() for time in (since, until, duration))
    mean = rest + ((a - rest) * (-since).exp() * late + (b - rest) * (-until).exp() * early) / whole
    likeliest = (mean.clamp(min=0).square() / (2 * variance * early * late / whole)).amin(0)
    height = rest.square() / (2 * variance)
    expected = (duration - 2).clamp(min=0) * (height / math.pi).sqrt() * (-height).exp()
    log_survival = (-(-likeliest).exp()).log1p() - expected
    return -(-log_survival.expm1()).log()
