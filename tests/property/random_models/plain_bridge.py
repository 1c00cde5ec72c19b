"""The bridge of a crossing as the documentation defines it, from the level's whole Jacobian."""

import torch
from torch.autograd.functional import jvp

from random_models.plain_draws import COMMON_CROSSING, CROSSING

GROUPS = 32


class PlainBridge:
    """Made at the start of a step.

    Attributes:
        direct: the slopes ``(..., N, m + m0)`` of each level in its particle's motions at a fixed
            measure, and in the common motions, which move the measure too.
        whole: the slopes ``(..., N, N m)`` of each level in the own motions of all particles.
    """

    def __init__(self, system, level, t, x, pieces, draws):
        self.pieces, self.draws, self.x = pieces, draws, x.detach()
        self.m, n = system.r.motions, x.shape[-2]
        time, _, mu = system.at(t, self.x)
        self.columns = system.columns(t, self.x).detach()
        history, state = system.model.inputs.history, system.model.inputs.state

        def together(z):
            inputs = system.model.inputs
            later = inputs.history, inputs.state
            inputs.history, inputs.state = history, state
            value = level(*system.at(t, z))
            inputs.history, inputs.state = later
            return value

        self.level = together
        direct = [
            jvp((lambda z: level(time, z, mu)) if j < self.m else together, self.x, column)[1]
            for j, column in enumerate(self.columns.unbind(-1))
        ]
        self.direct = torch.cat(direct, -1)
        z = self.x.clone().requires_grad_()
        levels = together(z)
        rows = [
            torch.autograd.grad(levels[..., i, :].sum(), z, retain_graph=True)[0] for i in range(n)
        ]
        own = self.columns[..., : self.m]
        self.whole = torch.stack([(row[..., None] * own).sum(-2).flatten(-2) for row in rows], -2)
        self._drop_negligible_noise()

    def dips(self, candidates, a, b, confine):
        """Which ``candidates`` reach zero on their way from ``a`` to ``b``, before any wall."""
        own = torch.where(self.coupled, self._grouped_variance(), self._direct_variance())
        common = self.direct[..., self.m :].square().sum(-1, True)
        moves = [self._move(piece.dW) for piece in self.pieces]
        trend = (b - a - sum(moves)) / sum(piece.dt for piece in self.pieces)
        dips, level = torch.zeros_like(candidates), a
        for piece, move in zip(self.pieces, moves, strict=True):
            normal = self._own_draw(piece.index)
            normal += common.sqrt() * self.draws.normal(COMMON_CROSSING, piece.index, common=True)
            earlier, level = level, level + move + trend * piece.dt
            chance = (-2 * earlier * level / ((own + common) * piece.dt)).exp()
            dips |= (level <= 0) | (torch.special.ndtr(normal / (own + common).sqrt()) < chance)
        dips &= candidates & (own + common > 0)
        return dips & ~self._behind_a_wall(dips, a.detach(), confine) if dips.any() else dips

    def _drop_negligible_noise(self):
        dW, dt = (sum(getattr(piece, name) for piece in self.pieces) for name in ("dW", "dt"))
        direct = (self.direct * dW)[..., : self.m].sum(-1, True)
        rest = self._response(dW[..., : self.m]) - direct
        noticeable = rest.square() > 1e-4 * self.direct.square().sum(-1, True) * dt
        self.coupled = noticeable.any(-2, keepdim=True)

    def _response(self, motions):
        return self.whole @ motions.flatten(-2).unsqueeze(-1)

    def _direct_variance(self):
        return self.direct[..., : self.m].square().sum(-1, True)

    def _grouped_variance(self):
        if self.whole.shape[-1] <= GROUPS:
            return self.whole.square().sum(-1, True)
        slots = (2 * GROUPS * torch.special.ndtr(self._normals(self.pieces[0].index, 4))).long()
        groups = [(slots == 2 * k).double() - (slots == 2 * k + 1).double() for k in range(GROUPS)]
        return sum(self._response(group).square() for group in groups)

    def _move(self, dW):
        own, common = (z.sum(-1, True) for z in (self.direct * dW).tensor_split([self.m], -1))
        return torch.where(self.coupled, self._response(dW[..., : self.m]), own) + common

    def _normals(self, step, first):
        return torch.cat(
            [self.draws.normal(CROSSING, step, first + 3 * k) for k in range(self.m)], -1
        )

    def _own_draw(self, step):
        """The level's response to normals that have the particle's draw along its own slopes."""
        size, draw = self._direct_variance().sqrt(), self.draws.normal(CROSSING, step)
        unit, others = (self.direct[..., : self.m] / size).nan_to_num(), self._normals(step, 2)
        motions = others + unit * (draw - (unit * others).sum(-1, True))
        return torch.where(self.coupled, self._response(motions), size * draw)

    @torch.no_grad()
    def _behind_a_wall(self, chosen, a, confine):
        """Whether the domain lifts the level at the point where a hundredth of it is left."""
        slopes = self.direct / self.direct.square().sum(-1, True)
        direction = (self.columns * slopes.unsqueeze(-2)).sum(-1).where(chosen, 0)
        x = self.x
        for _ in range(40):
            x = x - (self.level(x) - a / 100) * direction
        return self.level(confine(x)) > self.level(x) + a / 100
