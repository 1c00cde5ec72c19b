"""How the noise of a step moves a level, to first order.

A particle's own motions reach its level through x, and one reverse pass gives all those slopes.
The motions of all particles may also reach it through mu. That Jacobian has N² entries, so it is
only ever applied to a few vectors, in forward mode. It overstates the noise of a quantile, whose
particle soon gives way to another, so it is scaled down to a finite difference where that is less.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchmv.coefficients.constants import without_last
from torchmv.coefficients.values import Diffusion, Evaluation, diffusion_at
from torchmv.derivatives.directional import products
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.draws import Draws, has_seed
from torchmv.events.event import Moment, Rows
from torchmv.noise.brownian import Stream

LEVEL = "The level of Crossing"
# The motions of a replica form this many groups, each of which costs a derivative of the level.
_GROUPS = 32
# Noise through mu is left out while it has less than this share of the level's variance.
_NEGLIGIBLE_SHARE = 1e-4
# A level counts as linear in mu if its slopes predict a step's noise up to this relative error.
_LINEAR_TOLERANCE = 0.1
# The derivatives that are taken at once hold about this many numbers.
_MAX_BATCH_ELEMENTS = 2**20


class LevelNoise:
    """A ``level``, linearised at the ``start`` of a step.

    Attributes:
        value: the level, ``(..., N, 1)``.
        gradient: its derivative in the coordinates that move, at a fixed measure.
        reads_measure: whether it reads the particles through mu.
        slopes: its slopes ``(..., N, m)`` in a particle's own motions and in any common ones.
        variances: the variances per unit of time from the motions of the particles, and from any
            common ones. ``variance`` is their sum.
        coupled: the replicas ``(..., 1, 1)`` in which noise reaches it through mu, or None.
    """

    def __init__(self, level: Evaluation, start: Moment, draws: Callable[[], Draws]) -> None:
        self.level, self.start, self.draws = level, start, draws
        fresh = start.at(start.x)
        self.value, gradient = _value_and_gradient(level, fresh)
        self.reads_measure = fresh.mu.was_read
        self.diffusion = diffusion_at(start.model, start.t, start.x, start.mu.moved())
        self.gradient = without_last(gradient, self.diffusion.constant)
        self.slopes = [own_slopes(self.diffusion, self.gradient)]
        if self.diffusion.common is not None:
            # Common noise moves the measure as much as the particle.
            columns = self.diffusion.common_columns(start.x)
            self.slopes.append(self.along(columns).squeeze(-1).movedim(0, -1))
        self.variances = list(map(squared_norm, self.slopes))
        self.coupled: Tensor | None = None
        self._damping: Tensor | None = None
        if self.reads_measure:
            self._add_noise_through_measure()
        self.variance = sum(self.variances[1:], self.variances[0])

    def along(self, tangents: Tensor) -> Tensor:
        """The level's derivatives ``(R, ..., N, 1)`` as all particles move along ``tangents``."""
        start = self.start
        (slopes,) = products(
            lambda z: [start.at(z).number(LEVEL, self.level)], [start.x], [tangents]
        )
        return self.value.new_zeros(len(tangents), *self.value.shape) if slopes is None else slopes

    def moves(self, motions: list[Tensor], rows: Rows) -> Tensor:
        """What R values of each of the ``motions`` add to the levels in ``rows``, ``(R, rows)``."""
        parts = [
            (rows.of_each(dW) * rows.of(g)).sum(-1)
            for g, dW in zip(self.slopes, motions, strict=False)
        ]
        if self.coupled is not None:
            total = rows.of_each(self._response(motions[0])).squeeze(-1)
            parts[0] = total.where(rows.number(self.coupled) > 0, parts[0])
        return sum(parts[1:], parts[0])

    def normals(self, offset: int, length: int, rows: Rows, draw: int = 0) -> Tensor:
        """Standard normals ``(length, rows)``, which are correlated as the levels' noise is.

        They belong to the step's fine steps from ``offset`` on, and ``draw`` is 0 or 1.
        """
        source = self.draws()
        lanes, replicas = source.driver.lanes[:2]
        normals = source.normals(Stream.CROSSING, offset, length, lanes[rows.index], draw)
        if self.coupled is not None:
            total = rows.of_each(self._response(self._unit_motions(offset, length, draw)))
            variance = rows.number(self.variances[0])
            coupled = (rows.number(self.coupled) > 0) & (variance > 0)
            normals = (total.squeeze(-1) / variance.sqrt()).where(coupled, normals)
        if len(self.variances) == 1:
            return normals
        own, common = ((rows.number(z) / rows.number(self.variance)).sqrt() for z in self.variances)
        replicas = replicas[rows.index // self.value.shape[-2]]
        return own * normals + common * source.normals(
            Stream.CROSSING + 1, offset, length, replicas, draw
        )

    def gradient_at(self, now: Moment) -> Tensor:
        """`gradient` at other particles."""
        return without_last(_value_and_gradient(self.level, now)[1], self.diffusion.constant)

    def direction(self, gradient: Tensor) -> Tensor:
        """The likeliest move ``(..., N, d)`` that raises a level of this ``gradient`` by 1."""
        own, common = own_slopes(self.diffusion, gradient), self.slopes[1:]
        if self.diffusion.common is not None and not self.reads_measure:
            common = [(gradient.unsqueeze(-1) * self.diffusion.common).sum(-2)]
        if self.coupled is not None:
            # A level that a particle reaches only through mu rises if all particles move alike.
            alike = self.along(self.diffusion.columns(self.start.x)).squeeze(-1).movedim(0, -1)
            own = alike.where(self.coupled & (squared_norm(own) == 0), own)
        size = sum(map(squared_norm, common), squared_norm(own))
        return (self.diffusion.times(own, *common) / size).where(size > 0, 0)

    def _response(self, motions: Tensor) -> Tensor:
        """What R values ``(R, ..., N, m)`` of the particles' own motions add to the levels."""
        total = torch.cat([self.along(self.diffusion.times(z)) for z in motions.split(self._batch)])
        if self._damping is None:
            return total
        return total - self._damping * (total - self._direct(motions))

    def _direct(self, motions: Tensor) -> Tensor:
        """The part of that response that does not pass through mu."""
        return (self.slopes[0] * motions).sum(-1, keepdim=True)

    def _central_difference(self, motions: Tensor) -> Tensor:
        """What one value of the ``motions`` adds to the levels through mu, without linearising."""
        start, shift = self.start, self.diffusion.times(motions)
        up, down = (
            start.at(start.x + z).number(LEVEL, self.level, start.x) for z in (shift, -shift)
        )
        return (up - down) / 2

    @property
    def _batch(self) -> int:
        """How many derivatives are taken at once. It is the same for all shards."""
        *replicas, _, d = self.start.x.shape
        return max(1, _MAX_BATCH_ELEMENTS // torch.Size([*replicas, self.start.mu.rows, d]).numel())

    def _add_noise_through_measure(self) -> None:
        """Couple the replicas in which the step's noise moves a level noticeably through mu."""
        start, increment = self.start, self.start.increment
        difference = self._central_difference(increment.dW)
        if not start.anywhere(difference != 0):
            return
        try:
            total = self._response(increment.dW.unsqueeze(0)).squeeze(0)
            through_measure = total - self._direct(increment.dW)
            direct = sum(self.variances[1:], self.variances[0]) * increment.dt
            noticeable = through_measure.square() > _NEGLIGIBLE_SHARE * direct
            if not start.anywhere(noticeable):
                return
            if not has_seed(increment):
                _warn_of_missed_noise("these increments have no seed", "Use a BrownianPath")
                return
            misfit = (through_measure - difference).square()
            rough = misfit > _LINEAR_TOLERANCE**2 * (through_measure.square() + direct)
            if start.anywhere(rough):
                self._damping = self._overstated_share().where(start.in_replicas(rough), 0)
            variance = torch.zeros_like(self.value)
            for motions in self._groups():
                variance = variance + self._response(motions).square().sum(0)
        except RuntimeError as error:
            cause = f"its forward-mode derivative fails ({str(error).partition('.')[0]})"
            _warn_of_missed_noise(cause, "Write the level with other operations")
            return
        self.coupled = start.in_replicas(noticeable)
        self.variances[0] = variance.where(self.coupled, self.variances[0])

    def _overstated_share(self) -> Tensor:
        """The share of the slopes through mu that moves as large as the step's do not bear out."""
        linear = finite = torch.zeros_like(self.value)
        for groups in self._groups():
            motions = groups * self.start.increment.dt**0.5
            linear = linear + (self._response(motions) - self._direct(motions)).square().sum(0)
            finite = finite + sum(self._central_difference(z).square() for z in motions)
        return (1 - (finite / linear).sqrt()).where(2 * finite < linear, 0)

    def _groups(self) -> Iterator[Tensor]:
        """Batches of unit motions, whose squared responses add up to the levels' variance.

        Each moves one group of motions. The sum is exact if no group has two motions that reach a
        level. Otherwise random groups and signs make it an unbiased estimate.
        """
        mu, dW = self.start.mu, self.start.increment.dW
        held, m = dW.shape[-2:]
        count = min(_GROUPS, mu.rows * m)
        if mu.rows * m <= _GROUPS:
            groups = torch.arange(held * m, device=dW.device).view(held, m) + mu.first_row * m
            signs = torch.ones_like(dW)
        else:
            uniforms = torch.special.ndtr(self._motion_normals(0, 1, draw=2).squeeze(0))
            slots = (2 * count * uniforms).long().clamp(max=2 * count - 1)
            groups, signs = slots // 2, (1 - 2 * (slots % 2)).to(dW.dtype)
        for some in torch.arange(count, device=dW.device).split(self._batch):
            yield signs * (groups == some.view(-1, *[1] * dW.ndim))

    def _unit_motions(self, offset: int, length: int, draw: int) -> Tensor:
        """Standard normals for all motions, which extend each particle's draw along its slopes.

        So a level decides alike whether or not its noise through mu counts as negligible.
        """
        source, slopes = self.draws(), self.slopes[0]
        own = source.normals(Stream.CROSSING, offset, length, source.driver.lanes[0], draw)
        unit = (slopes / squared_norm(slopes).sqrt()).nan_to_num(0, 0, 0)
        others = self._motion_normals(offset, length, draw)
        change = own.reshape(length, *self.value.shape) - (unit * others).sum(-1, keepdim=True)
        return (others + unit * change).to(slopes.dtype)

    def _motion_normals(self, offset: int, length: int, draw: int) -> Tensor:
        """Normals ``(length, ..., N, m)``. Each motion has three such draws in a fine step."""
        source, shape = self.draws(), self.start.increment.dW.shape
        columns = [
            source.normals(
                Stream.CROSSING, offset, length, source.driver.lanes[0], 2 + 3 * k + draw
            )
            for k in range(shape[-1])
        ]
        return torch.stack(columns, -1).view(length, *shape)


def own_slopes(diffusion: Diffusion, gradient: Tensor) -> Tensor:
    """σᵀ ``gradient``, as ``(..., N, m)``."""
    assert diffusion.own is not None
    if diffusion.diagonal:
        return gradient * diffusion.own
    return (gradient.unsqueeze(-1) * diffusion.own).sum(-2)


def squared_norm(values: Tensor) -> Tensor:
    return values.square() if values.shape[-1] == 1 else values.square().sum(-1, keepdim=True)


def _value_and_gradient(level: Evaluation, now: Moment) -> tuple[Tensor, Tensor]:
    with torch.inference_mode(False), torch.enable_grad():
        x = (now.x.clone() if now.x.is_inference() else now.x).detach()
        try:
            value, pull = torch.func.vjp(lambda z: now.number(LEVEL, level, z), x)[:2]
        except RuntimeError as error:
            error.add_note("The bridge differentiates the level. For any other, pass bridge=False.")
            raise
        gradient = pull(value.new_ones(()).expand_as(value), create_graph=False)[0]
    return value.detach(), gradient.detach()


def _warn_of_missed_noise(cause: str, fix: str) -> None:
    warn_caller(
        f"The bridge of Crossing leaves out the noise that reaches the level through mu, because "
        f"{cause}. So it may miss crossings. {fix}, or pass bridge=False and take shorter steps.",
        AccuracyWarning,
    )
