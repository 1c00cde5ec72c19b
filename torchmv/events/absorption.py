"""Particles whose noise ends at a level stay on it.

The step knows nothing of that, and leaves such a particle past the level or, if the bridge fired
it, before the level. There it would move on and fire again. The step's end is the right state for
all other particles, and an effect such as v − 1 relies on it.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.coefficients.constants import moving
from torchmv.events.boundary import approach, remaining_variance
from torchmv.events.event import Moment
from torchmv.events.level_noise import LEVEL, LevelNoise, squared_norm

# The noise has ended where less than this share of the level's variance is left.
_ENDED = 1e-3
# The noise of a step moves a level by at most this many standard deviations.
_DEVIATIONS = 6


def with_absorption(
    noise: LevelNoise,
    chosen: Tensor,
    before: Moment,
    after: Moment,
    effect: Callable[[Moment], Tensor],
) -> tuple[Moment, Tensor]:
    """``after``, in which those ``chosen`` that are absorbed had their ``effect`` on the level.

    ``before`` and ``after`` hold the particles on the two sides of that effect. The second result
    says which are absorbed.
    """

    def level_at(x: Tensor) -> Tensor:
        return before.at(x).number(LEVEL, noise.level)

    with torch.no_grad():
        gradient = noise.gradient_at(before)
        direction = noise.direction(gradient)
        margin = _margin(noise, direction, before)
        level = level_at(before.x)
        chosen = chosen & _is_within_path(noise, before, level, direction)
        on_level = approach(before, level_at, level, direction, chosen, -margin)
        shift = (on_level.x - before.x).where(on_level.found, 0).detach()
        # The effect may have ended the noise, by a flag.
        left = remaining_variance(noise, gradient, direction, after, after.x + shift)
        absorbed = on_level.found & (left < _ENDED)
    if not after.anywhere(absorbed):
        return after, absorbed
    stopped = effect(before.at(before.x + shift * absorbed))
    with torch.no_grad():
        absorbed = absorbed & (level_at(stopped) <= 0)  # Otherwise the effect is a reset.
    return after.at(torch.where(absorbed, stopped, after.x)), absorbed


def _is_within_path(noise: LevelNoise, now: Moment, level: Tensor, direction: Tensor) -> Tensor:
    """Whether the step's path accounts for the way from the particles ``now`` to their ``level``.

    It does not if the level itself has overtaken a particle, or has jumped away from it.
    """
    start, dt = noise.start.x, now.increment.dt
    unmoved = now.number(LEVEL, noise.level, start)
    receded = level.minimum(unmoved) - noise.value > _DEVIATIONS * (noise.variance * dt).sqrt()
    overtaken = (level < 0) & (unmoved <= 0)
    if noise.reads_measure:  # A particle can meet a level such as the mean along with all others.
        length = squared_norm(direction)
        move = moving(now.model, (now.x - start) * direction).sum(-1, keepdim=True).abs() / length
        indirect = (noise.variance - squared_norm(noise.slopes[0])).clamp(min=0)
        overtaken = overtaken & (-level > move + _DEVIATIONS * (indirect * dt).sqrt())
    return ~(overtaken | receded)


def _margin(noise: LevelNoise, direction: Tensor, now: Moment) -> Tensor:
    """A level that is small beside the step's noise, and that rounding cannot turn to zero."""
    eps = torch.finfo(now.x.dtype).eps
    size = moving(now.model, now.x * direction).abs().sum(-1, keepdim=True) / squared_norm(
        direction
    )
    return (eps * noise.variance * now.increment.dt).sqrt() + 4 * eps * size
