"""Whether a level went to zero within a step, although it is positive at both ends.

Within the step, the level is taken to be a Brownian motion with drift. The path's fine increments
give its values at the fine steps, and between these it is a Brownian bridge, which reaches zero
from a and b with the probability exp(−2ab / variance). Each fine step has its own uniform for that,
so that all step sizes on one path see the same crossings.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.coefficients.constants import without_last
from torchmv.coefficients.values import Evaluation, diffusion_at
from torchmv.derivatives.directional import products
from torchmv.events.draws import Draws
from torchmv.events.event import Moment, set_rows
from torchmv.noise.brownian import Stream

# Beyond this value of 2ab / variance, a crossing is less likely than 10⁻¹⁰.
_NEGLIGIBLE = 24.0


def level_and_noise(name: str, level: Evaluation, start: Moment) -> tuple[Tensor, list[Tensor]]:
    """The level, and its slopes ``(..., N, m)`` in a particle's own and in the common motions."""
    with torch.inference_mode(False), torch.enable_grad():
        x = (start.x.clone() if start.x.is_inference() else start.x).detach()
        try:
            value, pull = torch.func.vjp(lambda z: start.number(name, level, z), x)[:2]
        except RuntimeError as error:
            error.add_note("The bridge differentiates the level. For any other, pass bridge=False.")
            raise
        gradient = pull(value.new_ones(()).expand_as(value), create_graph=False)[0].detach()
    diffusion = diffusion_at(start.model, start.t, start.x, start.mu.moved())
    assert diffusion.own is not None
    gradient = without_last(gradient, diffusion.constant)
    own = (
        gradient * diffusion.own
        if diffusion.diagonal
        else (gradient[..., None] * diffusion.own).sum(-2)
    )
    if diffusion.common is None:
        return value.detach(), [own]
    # Common noise moves the measure as much as the particle.
    columns = diffusion.common_columns(x)
    (slopes,) = products(lambda z: [start.at(z).number(name, level)], [x], [columns])
    slopes = value.new_zeros(len(columns), *value.shape) if slopes is None else slopes
    return value.detach(), [own, slopes.squeeze(-1).movedim(0, -1)]


def crossed_within(
    before: Tensor, after: Tensor, slopes: list[Tensor], end: Moment, draws: Callable[[], Draws]
) -> Tensor | None:
    """The numbers of the particles that crossed and came back, or None if none may have."""
    squares = [z.square() if z.shape[-1] == 1 else z.square().sum(-1, True) for z in slopes]
    variance = sum(squares[1:], squares[0])
    near = set_rows(before * after < variance * (_NEGLIGIBLE / 2 * end.increment.dt))

    def of_near(values: Tensor) -> Tensor:
        """``values`` ``(..., N or 1, k)`` as ``(len(near), k)``."""
        rows = values.expand(*before.shape[:-1], -1).reshape(-1, values.shape[-1])
        return rows.index_select(0, near).double()

    near = near[(torch.minimum(of_near(before), of_near(after)) > 0).squeeze(-1)]
    if not len(near):
        return None
    source, (a, b, variance) = draws(), (of_near(z).squeeze(-1) for z in (before, after, variance))
    lanes, duration = (
        source.driver.lanes[0].index_select(0, near),
        source.count - 1 + source.fraction,
    )
    crossed, previous, path = torch.zeros_like(a, dtype=torch.bool), a, torch.zeros_like(a)
    if source.count > 1:
        slopes = list(map(of_near, slopes))
        noise = sum(
            (g * of_near(dW)).sum(-1) for g, dW in zip(slopes, end.increment.motions, strict=False)
        )
        trend = (b - a - noise) / duration
    for offset, length in source.pieces():
        levels = b.unsqueeze(0)
        if source.count > 1:
            moves = _moves(source, offset, length, slopes, near, before.shape[-2])
            paths = path + (moves + trend).cumsum(0)
            levels, path = a + paths, paths[-1]
        spans = variance.expand(length, -1) * source.fine_dt
        if offset + length == source.count:
            levels, spans[-1] = torch.cat([levels[:-1], b[None]]), spans[-1] * source.fraction
        earlier = torch.cat([previous[None], levels[:-1]])
        chance = (-2 * earlier * levels / spans).exp()
        normals = source.normals(Stream.CROSSING, offset, length, lanes)
        if len(squares) > 1:  # Particles decide together, as far as their noise is common.
            own, common = ((of_near(z).squeeze(-1) / variance).sqrt() for z in squares)
            replicas = source.driver.lanes[1].index_select(0, near // before.shape[-2])
            shared = source.normals(Stream.CROSSING + 1, offset, length, replicas)
            normals = own * normals + common * shared
        uniforms = torch.special.ndtr(normals)
        crossed, previous = crossed | ((levels <= 0) | (uniforms < chance)).any(0), levels[-1]
    return near[crossed]


def _moves(
    source: Draws, offset: int, length: int, slopes: list[Tensor], near: Tensor, particles: int
) -> Tensor:
    """What the noise of ``length`` fine steps adds to the levels of the ``near`` particles."""
    driver, first, total = source.driver, source.first + offset, slopes[0].new_zeros(())
    for common, slope in enumerate(slopes):
        dW = driver.fine_increments(first, length, bool(common)).flatten(1, -2)
        total = total + (dW.index_select(1, near // particles if common else near) * slope).sum(-1)
    return total * driver.stretch(first) ** 0.5
