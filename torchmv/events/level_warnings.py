"""Warnings about a level or a reset that makes a `Crossing` miss its events."""

from dataclasses import replace

import torch
from torch import Tensor

from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import diffusion_at, drift_at
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Moment, Rows
from torchmv.events.hindrances import Step, linear_change
from torchmv.events.level_noise import LEVEL, LevelNoise, squared_norm
from torchmv.measure import surroundings
from torchmv.model import KineticSDE, phase_space, thermostat
from torchmv.noise.driver import DrawnIncrement
from torchmv.noise.increment import Increment

_SIGNED_DISTANCE = "a signed distance that is positive before the event, such as 1 - v for v > 1"
# The bridge is reviewed in the first steps, and then in every so many, to save time.
_FIRST_REVIEWS, _REVIEW_EVERY = 16, 7


def warn_of_no_positive_level() -> None:
    warn_caller(
        "The level of a Crossing was never positive for any particle, so nothing could fire. It "
        f"fires where the level falls to zero. Write the level as {_SIGNED_DISTANCE}."
    )


def warn_of_repeated_output() -> None:
    warn_caller(
        "The effect of a Crossing is called a second time, to act on absorbed particles where they "
        "met the level. So whatever it prints or writes to a file appears twice. Log from a "
        "callback, or let the effect itself put the particles that fire on the level."
    )


def warn_of_condition(now: Moment, before: Tensor, after: Tensor, first: bool) -> None:
    """Warn if a level of only zeros and ones rises, as a condition does when it comes true.

    All levels may rise at once to arm the event again, but not as the ``first`` positive ones.
    """
    sample = float(after[(0,) * after.ndim])  # It rules out an ordinary level at no cost.
    if now.on_any_process(sample not in (0, 1)) or not now.anywhere(after == 1):
        return
    both = torch.cat([before, after], -1)
    if now.anywhere((both != 0) & (both != 1)):
        return
    if now.anywhere(after > before) and (first or now.anywhere(before == 1)):
        warn_caller(
            "The level of a Crossing has gone from 0 to 1, as a condition does when it comes true. "
            f"But it fires where the level falls to zero. Write the level as {_SIGNED_DISTANCE}."
        )


def warn_of_missed_reset(sunk: Tensor, above: Tensor) -> None:
    """Warn if some particles have been reset, and others cannot fire."""
    if not above.all() and (sunk & above).any():
        warn_caller(
            "The effect of a Crossing resets particles to a positive level, but others are "
            "left at or below zero, and will not fire until they come back. Start all "
            "particles at a positive level, and reset them to one however far they overshoot. "
            "Give those that are meant not to fire a positive level."
        )


@torch.no_grad()
def warn_of_short_reset(now: Moment, fired: Tensor, before: Tensor, after: Tensor) -> None:
    """Warn if an effect lifts the ``fired`` particles, but not above zero, and they move on."""
    if not now.anywhere(fired & (after < 0)):
        return
    lift = after - before
    # What the others get too is an interaction. A lift up to zero is an absorption.
    common = now.mu.maximum(lift.where(~fired, 0)).clamp(min=0)
    short = fired & (lift > 2 * common + 1e-3 * before.abs()) & (after < -1e-3 * lift)
    if not now.anywhere(short & ~now.in_replicas(fired & ~short)):
        return
    with trial(now.model):
        drift = drift_at(now.model, now.t, now.x, now.mu)
        noise = diffusion_at(now.model, now.t, now.x, now.mu.moved()).times(*now.increment.motions)
    if now.anywhere(short & ((drift != 0) | (noise != 0)).any(-1, keepdim=True)):
        warn_caller(
            "The effect of a Crossing raises the level of the particles that fire, but leaves all "
            "of them below zero, so they will not fire until they come back. Reset them to a "
            "positive level however far they overshoot, or take shorter steps."
        )


def warn_of_blind_bridge(noise: LevelNoise, step: Step, after: Tensor, sunk: Tensor) -> None:
    """Warn if the gradient misjudges how the noise moved the levels that have ``sunk``."""
    start = noise.start
    if not is_reviewed(start.increment):
        return
    rows = Rows.of_flags(sunk)
    _warn_of_high_friction(noise, sunk)
    if start.surroundings is not None and len(start.surroundings.states) > 1:
        _warn_of_noisy_past(noise, rows)
    if _is_early_in_run(start.increment):  # All may start on a kink, as 1 - |x| has one at 0.
        return
    before = rows.number(noise.value)
    misjudged = _differ(rows.number(after) - before, linear_change(noise, step, rows), before)
    if not start.on_any_process(bool(misjudged.any())):
        return
    # The time, the drift or the measure may have caused that, so try the noise alone.
    shift = noise.diffusion.times(*start.increment.motions)
    change = rows.number(start.number(LEVEL, noise.level, start.x + shift.where(sunk, 0))) - before
    predicted = (rows.of(noise.gradient) * rows.of(shift)[:, : noise.gradient.shape[-1]]).sum(-1)
    # Round a corner of the boundary, a distance has the same slope in another direction.
    reach = rows.number(noise.variance * sum(map(squared_norm, start.increment.motions))).sqrt()
    turned = (change.abs() > predicted.abs() / 2) & (change.abs() < 1.5 * reach)
    misjudged = _differ(change, predicted, before) & ~turned
    flat = misjudged & ~(predicted.abs() > change.abs() / 100)
    counts = torch.stack([torch.ones_like(flat), misjudged, flat]).sum(-1).double()
    total, wrong, unseen = start.mu.add_shards(counts).tolist()
    if wrong > total / 3 + 3 or unseen > total / 4 or _jumps_through_measure(noise, sunk, shift):
        warn_caller(
            "The level of a Crossing is far from linear over the noise of one step: it saturates, "
            "jumps or has no gradient. So the bridge has the wrong chance of a crossing. Take "
            f"shorter steps, or write the level as {_SIGNED_DISTANCE}.",
            AccuracyWarning,
        )


def is_reviewed(increment: Increment) -> bool:
    """Whether the costlier warnings look at this step."""
    if not isinstance(increment, DrawnIncrement):
        return True
    step = increment.driver.step_at(increment.first)
    return step < _FIRST_REVIEWS or step % _REVIEW_EVERY == 0


def _is_early_in_run(increment: Increment) -> bool:
    """Whether this is the first step of a run in which one step decides little."""
    if not isinstance(increment, DrawnIncrement):
        return False
    return increment.driver.step_at(increment.first) == 0 and increment.driver.grid.steps >= 4


def _warn_of_high_friction(noise: LevelNoise, sunk: Tensor) -> None:
    """Warn if a level on a position has ``sunk`` in a step that outlasts the velocity's memory."""
    start = noise.start
    if not isinstance(start.model, KineticSDE):
        return
    friction, temperature = thermostat(start.model, phase_space(start.model, start.x)[1])
    diffusive = (friction * start.increment.dt > 2) & (temperature > 0)
    on_position = (noise.variance == 0) & (noise.gradient != 0).any(-1, keepdim=True)
    if start.anywhere((sunk & on_position & diffusive).any(-1, keepdim=True)):
        warn_caller(
            "A Crossing has a level on a position, and friction times step is above 2. The "
            "position then diffuses within a step, which the bridge cannot see, so it misses "
            "crossings. Take shorter steps, or write the overdamped model.",
            AccuracyWarning,
        )


def _jumps_through_measure(noise: LevelNoise, sunk: Tensor, shift: Tensor) -> bool:
    """Whether a level without any slope can rise by noise, as the share in a region does."""
    start = noise.start
    flat = sunk & (noise.variance == 0)
    if noise.coupled is not None:  # An estimate may be zero by chance.
        flat = flat & ~noise.coupled
    if not (noise.reads_measure and start.anywhere(flat)):
        return False
    levels = (start.at(start.x + z).number(LEVEL, noise.level) for z in (shift, -shift))
    return any(start.anywhere(flat & (level > noise.value)) for level in levels)


def _warn_of_noisy_past(noise: LevelNoise, rows: Rows) -> None:
    """Warn if noise in the past would move most of these levels as much as their own does."""
    start, around = noise.start, noise.start.surroundings
    assert around is not None
    if not start.on_any_process(len(rows) > 0):
        return
    shift = noise.diffusion.times(*start.increment.motions)
    with surroundings.within(replace(around, states=[x + shift for x in around.states])):
        shaken = Moment(start.model, start.t, start.x, start.increment)
    change = rows.number(shaken.number(LEVEL, noise.level) - noise.value)
    large = change.square() > rows.number(noise.variance) * start.increment.dt / 4
    if start.mu.add_shards((large.double() - 0.5).sum()) > 0:
        warn_caller(
            "The level of a Crossing reads mu.past, whose noise between the stored steps is "
            "unknown to the bridge. So it misses some crossings. Check the result with shorter "
            "steps, and pass bridge=False to accept an error of order 1/2.",
            AccuracyWarning,
        )


def _differ(change: Tensor, predicted: Tensor, level: Tensor) -> Tensor:
    """Whether a ``change`` that matters for this ``level`` is off by more than a factor of 2."""
    ratio = change / predicted
    matters = change.abs().fmax(predicted.abs()) > level / 4
    clamped = (change == -level) & (predicted <= change)  # It does no harm to stop at zero.
    return change.isfinite() & matters & ~clamped & ~((ratio > 0.5) & (ratio < 2))
