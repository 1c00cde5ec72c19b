"""What keeps a level from zero, although its Brownian bridge gets there.

The bridge knows the model only at the start of the step. For the few particles that it fires, the
model is tried again just before the level's zero. If it differs grossly there, the chance exp(−I)
of a crossing gets a larger exponent I, and a second draw thins the crossings to that chance.
"""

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
    needed = len(returned) > 0 and not (
        step.frozen_drift
        and step.confine is None
        and _has_even_noise(noise, returned)
        and _is_linear(noise, step, after, returned)
    )
    # A stiff drift makes the crossings of the scheme itself doubtful too.
    doubtful = False if step.frozen_drift else sunk & (noise.variance > 0)
    if not (
        start.on_any_process(needed) or (isinstance(doubtful, Tensor) and start.anywhere(doubtful))
    ):
        return returned
    rows = Rows.of_flags(returned.flags() | doubtful)
    a, b, variance = map(rows.number, (noise.value, after, noise.variance))
    brownian = (2 * a * b / (variance * start.increment.dt)).where(b > 0, 0)
    exponent, stiff = _exponent(noise, step, rows, b)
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


def _has_even_noise(noise: LevelNoise, rows: Rows) -> bool:
    """Whether the variance is the same at different levels."""
    if noise.reads_measure or has_constant_noise(noise):
        return not noise.reads_measure
    level, variance = rows.number(noise.value), rows.number(noise.variance)
    return bool((variance == variance[0]).all() & (level.max() > 1.1 * level.min()))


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


def _exponent(noise: LevelNoise, step: Step, rows: Rows, b: Tensor) -> tuple[Tensor, Tensor]:
    """I for ``rows`` whose levels end at ``b``, or 0 without a hindrance, and which are stiff."""
    start, dt = noise.start, noise.start.increment.dt

    def level_at(x: Tensor) -> Tensor:
        if noise.reads_measure:
            return start.at(x).number(LEVEL, noise.level)
        return start.number(LEVEL, noise.level, x)

    direction = noise.direction(noise.gradient)
    if step.confine is not None:  # A level without noise may be carried to a wall by the drift.
        chord = (step.free - start.x) / (level_at(step.free) - noise.value)
        direction = direction.where(noise.variance > 0, chord.nan_to_num(0, 0, 0))
    near = approach(start, level_at, noise.value, direction, rows.flags(), _LEFT * noise.value)
    a, variance, left = map(rows.number, (noise.value, noise.variance, near.level))
    found = rows.number(near.found) > 0
    hindered = torch.zeros_like(found)
    unreachable = torch.zeros_like(found)
    if step.confine is not None:
        unreachable = found & (rows.number(level_at(step.confine(near.x))) > left + _LEFT * a)
    share = left / a
    if not noise.reads_measure:
        unreachable = unreachable | (rows.number(near.lowest) > 5 * _LEFT * a)
        # A level that flattens gives way to its tangent, shifted to have the same zero.
        distance = rows.number(near.distance) / (1 - share)
        hindered = found & (distance > _FLAT * a)
        b = (distance + linear_change(noise, step, rows)).where(hindered, b)
        a = distance.where(hindered, a)
    exponent = 2 * a * b.clamp(min=0) / (variance * dt)

    remaining = torch.ones_like(a)
    if start.on_any_process(not has_constant_noise(noise)):
        remaining = rows.number(remaining_variance(noise, noise.gradient, direction, start, near.x))
    power = remaining.log() / (2 * share.log())
    vanishing = found & (power > _VANISHING)
    stiff = torch.zeros_like(found)
    if not step.frozen_drift or start.on_any_process(bool(vanishing.any())):
        last_drift = rows.number(_level_drift(noise, near.x))
        # Lamperti's transform measures the way in units of the noise. Feller's test shows whether
        # the drift keeps the level off zero.
        lamperti = exponent * (a / b).pow(power) / (1 - power).square()
        repelled = 2 * last_drift * share * a >= remaining * variance
        exponent = lamperti.where(vanishing, exponent)
        unreachable = unreachable | (vanishing & (repelled | (power > _PROPORTIONAL)))
        # A stiff drift holds the level at least one standard deviation above zero.
        stiff = found & ~vanishing & (variance > 0) & (last_drift > (variance / (2 * dt)).sqrt())
        if not step.frozen_drift and start.on_any_process(bool(stiff.any())):
            rate = (last_drift - rows.number(_level_drift(noise, start.x))) / ((1 - share) * a)
            rest = share * a + last_drift / rate
            stiff = stiff & (rate * dt > 1) & (2 * rate * rest.square() > variance)
            relaxing = _ornstein_uhlenbeck(a, b, rest, variance / (2 * rate), rate * dt)
            exponent = relaxing.where(stiff, exponent)
        else:
            stiff = torch.zeros_like(found)
    exponent = exponent.where(hindered | vanishing | stiff, 0)
    return exponent.masked_fill(unreachable, math.inf), stiff


def _level_drift(noise: LevelNoise, x: Tensor) -> Tensor:
    """The rate at which the drift at the points ``x`` moves the linearised level."""
    start = noise.start
    if noise.reads_measure:
        with trial(start.model):
            drift = drift_at(start.model, start.t, x, start.at(x).mu)
        if noise.coupled is not None or noise.diffusion.common is not None:
            return noise.along(drift.unsqueeze(0)).squeeze(0)
    else:
        with trial(start.model):
            drift = drift_at(start.model, start.t, x, start.mu.seen_from(Iterate(x)))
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
    return -(-((-(-likeliest).exp()).log1p() - expected).expm1()).log()
