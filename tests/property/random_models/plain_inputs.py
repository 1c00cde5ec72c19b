"""A series, the past and the shared state as their definitions, for a run that is written out."""

import torch

import torchmv as mv
from random_models.inputs import Inputs


class PlainInputs(Inputs):
    """The run sets ``history``, a list of all its times and particles, and the shared ``state``."""

    def __init__(self, r, supply):
        super().__init__(r, supply)
        self.moving, self.circular = r.d - r.constants, r.domain == "circle"
        self.history, self.state = [], None

    def recorded(self, t):
        knots, values = self.series.times, self.series.values
        k = int((knots <= t + 1e-9).sum()) - 1
        share = (t - knots[k]) / (knots[k + 1] - knots[k]) * (self.series.kind == "linear")
        return (1 - share) * values[k] + share * values[k + 1]

    def past(self, t, mu, tau):
        history = self.history + [(float(t), mu.atoms)] * (float(t) > self.history[-1][0])
        if not (reached := [each for each in history if each[0] <= t - tau + 1e-9]):
            return mv.EmpiricalMeasure(history[0][1])
        if len(reached) == len(history):
            return mv.EmpiricalMeasure(history[-1][1])
        (start, before), (end, after) = reached[-1], history[len(reached)]
        gap = after - before
        if self.circular:
            gap = torch.atan2(gap.sin(), gap.cos())
        moves = torch.arange(gap.shape[-1]) < self.moving
        return mv.EmpiricalMeasure(before + (t - tau - start) / (end - start) * gap * moves)

    def shared(self, mu):
        return self.state
