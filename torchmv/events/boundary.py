"""The points at which particles reach the zero of a level, and the noise that they have there."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv.coefficients.constants import moving
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import Diffusion, diffusion_at
from torchmv.events.event import Moment
from torchmv.events.level_noise import LevelNoise, own_slopes, squared_norm

_MAX_ITERATIONS = 12
# The search goes at most this many times as far as a linear level would need.
_MAX_REACH = 10


class Approach(NamedTuple):
    """The result of `approach`. All but the points ``x`` are ``(..., N, 1)``.

    Attributes:
        found: the particles that have been moved. The others stay where they were.
        distance: how far they went, as a multiple of the direction.
        lowest: the lowest level that the search has met.
    """

    x: Tensor
    found: Tensor
    level: Tensor
    distance: Tensor
    lowest: Tensor


def approach(
    now: Moment,
    level_at: Callable[[Tensor], Tensor],
    level: Tensor,
    direction: Tensor,
    chosen: Tensor,
    target: Tensor,
) -> Approach:
    """Move the ``chosen`` particles against ``direction``, until ``level`` is near ``target``.

    It is the secant method, and ends within half of the ``target``, so on the same side of zero.
    """
    distance, slope = torch.zeros_like(level), torch.ones_like(level)
    reach = _MAX_REACH * (level - target).abs()
    lowest = level
    found = torch.zeros_like(chosen)
    for _ in range(_MAX_ITERATIONS):
        step = ((level - target) / slope).where(chosen & ~found, 0)
        tried = (distance + step).clamp(-reach, reach).where(chosen, 0)
        there = level_at(torch.where(chosen, now.x - tried * direction, now.x))
        defined = there.isfinite()
        secant = (level - there) / (tried - distance)
        # A step that leaves the level's domain is taken back and halved.
        slope = secant.where((secant > 0) & secant.isfinite(), slope).where(defined, 2 * slope)
        distance, level = tried.where(defined, distance), there.where(defined, level)
        lowest = lowest.minimum(level)
        # A level that is clamped at zero gets no closer to a negative target.
        close = ((level - target).abs() <= target.abs() / 2) | ((level == 0) & (target < 0))
        found = chosen & close
        if not now.anywhere(chosen & ~found):
            break
    x = torch.where(found, now.x - distance * direction, now.x)
    return Approach(x, found, level, distance, lowest)


def remaining_variance(
    noise: LevelNoise, gradient: Tensor, direction: Tensor, now: Moment, x: Tensor
) -> Tensor:
    """The share of the level's variance that the diffusion at ``x`` still gives it."""
    normal = gradient.where(squared_norm(gradient) > 0, moving(now.model, direction))

    def variance(diffusion: Diffusion) -> Tensor:
        own = squared_norm(own_slopes(diffusion, normal))
        if diffusion.common is None:
            return own
        # Common noise does not move a level such as x − mean at all.
        matters = noise.variances[1] > 1e-8 * noise.variance
        return own + matters * squared_norm((normal.unsqueeze(-1) * diffusion.common).sum(-2))

    mu = now.at(x).mu if noise.reads_measure else now.mu.moved()
    with trial(now.model):
        return variance(diffusion_at(now.model, now.t, x, mu)) / variance(noise.diffusion)


def has_constant_noise(noise: LevelNoise) -> bool:
    """Whether the diffusion is broadcast over the particles, and the level is their own."""
    x = noise.start.x
    parts = [part for part in (noise.diffusion.own, noise.diffusion.common) if part is not None]
    rows = [part.expand(*x.shape[:-1], *part.shape[x.ndim - 1 :]) for part in parts]
    return not noise.reads_measure and all(part.stride(x.ndim - 2) == 0 for part in rows)
