"""Whether a level went to zero within a step, although it is positive at both ends.

Within the step, the level is taken to be a Brownian motion with drift. The path's fine increments
give its values at the fine steps, and between these it is a Brownian bridge, which reaches zero
from a and b with the probability exp(−2ab / variance). Each fine step has its own uniform for that,
so that all step sizes on one path see the same crossings.
"""

import torch
from torch import Tensor

from torchmv.events.event import Rows
from torchmv.events.level_noise import LevelNoise

# Beyond this value of 2ab / variance, a crossing is less likely than 10⁻¹⁰.
_NEGLIGIBLE = 24.0


def crossed_within(noise: LevelNoise, after: Tensor, candidates: Tensor) -> Rows:
    """Those ``candidates`` whose level reaches zero on its way to ``after``."""
    before, start = noise.value, noise.start
    near = Rows.of_flags(before * after < noise.variance * (_NEGLIGIBLE / 2 * start.increment.dt))
    near = near.where(near.number(candidates) > 0)
    # Noise through mu needs the measure, and so all processes.
    if not (len(near) if noise.coupled is None else start.on_any_process(len(near) > 0)):
        return near
    source = noise.draws()
    a, b, variance = map(near.number, (before, after, noise.variance))
    crossed = torch.zeros_like(a, dtype=torch.bool)
    previous, path = a, torch.zeros_like(a)
    if source.count > 1:
        whole = noise.moves([dW.unsqueeze(0) for dW in start.increment.motions], near)
        trend = (b - a - whole) / (source.count - 1 + source.fraction)
    for offset, length in source.pieces():
        levels = b.unsqueeze(0)
        if source.count > 1:
            driver, first = source.driver, source.first + offset
            fine = [driver.fine_increments(first, length, k > 0) for k in range(len(noise.slopes))]
            moves = noise.moves(fine, near) * driver.stretch(first) ** 0.5
            paths = path + (moves + trend).cumsum(0)
            levels, path = a + paths, paths[-1]
        spans = variance.expand(length, -1) * source.fine_dt
        if offset + length == source.count:
            levels = torch.cat([levels[:-1], b[None]])
            spans[-1] *= source.fraction
        earlier = torch.cat([previous[None], levels[:-1]])
        chance = (-2 * earlier * levels / spans).exp()
        uniforms = torch.special.ndtr(noise.normals(offset, length, near))
        crossed = crossed | ((levels <= 0) | (uniforms < chance)).any(0)
        previous = levels[-1]
    return near.where(crossed)
