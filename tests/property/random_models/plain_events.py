"""The events of one step as the documentation defines them, with every particle in every draw."""

import math

import torch
from scipy import stats

import torchmv as mv
from random_models.plain_bridge import PlainBridge
from random_models.plain_draws import CANDIDATES, RESAMPLING, PlainDraws


class PlainEvents:
    """Made at the start of a step over the ``pieces`` of noise, and called at its ``end``.

    Attributes:
        counts, above: for each crossing, how often each particle has fired, and whether its level
            is positive. The caller passes those of the step before.
        parents: the row that each particle is a copy of, after a resampling.
    """

    def __init__(self, system, events, t, x, pieces, end, counts, above):
        self.system, self.events, self.pieces, self.end = system, events, pieces, end
        self.draws = [PlainDraws(system.r.number, k, x.shape) for k in range(len(events))]
        self.crossings = [k for k, event in enumerate(events) if isinstance(event, mv.Crossing)]
        self.counts, self.above, self.due = dict(counts), dict(above), {}
        self.parents, self.start = None, x
        self.turns = dict.fromkeys(self.crossings, 0)
        self.before = {k: self._level(k, t, x) for k in self.crossings}
        self.bridges = {
            k: PlainBridge(system, events[k].level, t, x, pieces, self.draws[k])
            for k in self.crossings
            if events[k].bridge
        }

    def __call__(self, x, free, confine):
        """``free`` is the end of the step before ``confine``, if the events see a domain."""
        self.x = x
        for k in self.crossings:
            a, b = self.before[k], self._level(k, self.end, x)
            self.due[k] = (a > 0) & (b <= 0) | (a <= 0) & self.above.get(k, False)
            end = b.minimum(self._level(k, self.end, free))
            past, reached = self._passed(k, free, confine, (a > 0) & (b > 0) & (end <= 0))
            self.due[k] |= reached
            if k in self.bridges:
                self.due[k] |= self.bridges[k].dips((a > 0) & (b > 0) & ~past, a, end, confine)
            self.above[k] = b > 0
        self._cascade()
        for event, draws in zip(self.events, self.draws, strict=True):
            if isinstance(event, mv.Poisson):
                self._thin(event, draws)
            if isinstance(event, mv.Resampling):
                self._resample(event, draws)
        return self.x

    def _level(self, k, t, x):
        return self.events[k].level(*self.system.at(t, x))

    @torch.no_grad()
    def _passed(self, k, free, confine, sunk):
        """Those whose own free step ends past the level, and those that meet it before a wall."""
        if not sunk.any():
            return sunk, sunk
        t, _, mu = self.system.at(self.end, self.x)
        level, chord = self.events[k].level, free - self.start
        share = torch.zeros_like(chord[..., :1])
        for digit in range(1, 41):
            share += 0.5**digit * (level(t, self.start + (share + 0.5**digit) * chord, mu) > 0)
        past = sunk & (level(t, free, mu) <= 0)
        return past, past & (level(t, confine(self.start + share * chord), mu) < 1e-9)

    def _cascade(self):
        while any(due.any() for due in self.due.values()):
            for k in self.crossings:
                if (fired := self.due[k]).any():
                    count = self.counts.get(k, 0)
                    own = [self.draws[k].own(j, count) for j in range(self.events[k].marks)]
                    self.counts[k], self.turns[k] = count + fired, self.turns[k] + 1
                    self.due[k], self.above[k] = fired & False, self.above[k] & ~fired
                    self._fire(self.events[k], self.draws[k], fired, own, self.turns[k])

    def _fire(self, event, draws, fired, own, turn):
        u = draws.marks(fired, own, self.pieces[-1].index, turn)
        after = event.effect(*self.system.at(self.end, self.x), fired, u)
        self.x = torch.where(fired.any(-2, keepdim=True), after, self.x)
        for k in self.crossings:
            above = self._level(k, self.end, self.x) > 0
            self.due[k], self.above[k] = self.due[k] | self.above[k] & ~above, above

    def _thin(self, event, draws):
        middle = self.end - sum(piece.dt for piece in self.pieces) / 2
        counts = [
            stats.poisson.ppf(draws.uniform(CANDIDATES, piece.index), event.bound * piece.length)
            for piece in self.pieces
        ]
        counts = torch.stack([torch.from_numpy(count).long() for count in counts])
        for turn in range(counts.sum(0).max()):
            passed = counts.cumsum(0) <= turn
            step, index = self.pieces[0].index + passed.sum(0), turn - (counts * passed).sum(0)
            kept, time, *own = (draws.own(j, step, index) for j in range(2 + event.marks))
            comes = ~passed[-1] & (
                (step < self.pieces[-1].index) | (time < self.pieces[-1].fraction)
            )
            rate = (
                event.rate(*self.system.at(middle, self.x)) if callable(event.rate) else event.rate
            )
            self._fire(event, draws, comes & (kept * event.bound < rate), own, turn)
            self._cascade()

    def _resample(self, event, draws):
        n, log_weights = self.x.shape[-2], self.x[..., -1:]
        shares = log_weights.softmax(-2)
        due = 1 / shares.square().sum(-2, keepdim=True) < event.threshold * n
        points = (
            draws.particle + draws.uniform(RESAMPLING, self.pieces[-1].index, common=True)
        ) / n
        parents = torch.where(due, (shares.cumsum(-2).mT < points).sum(-1, True), draws.particle)
        mean = log_weights.logsumexp(-2, keepdim=True) - math.log(n)
        copies = self.x.take_along_dim(parents, -2)
        self.x = torch.cat([copies[..., :-1], torch.where(due, mean, log_weights)], -1)
        inputs = self.system.model.inputs
        # The past log-weights move with the present ones.
        change = self.x - copies
        inputs.history = [(t, z.take_along_dim(parents, -2) + change) for t, z in inputs.history]
        self.parents = parents
        self.above = {k: self._level(k, self.end, self.x) > 0 for k in self.crossings}
