"""What a model reads besides its particles: a recorded series, the past and a shared state."""

import torch
from torch import nn

import torchmv as mv
from random_models import timing
from random_models.features import DELAYS, SERIES


class Inputs(nn.Module):
    """The terms that read them. Each is 0 for a recipe without them, and else of a size near 1."""

    def __init__(self, r, supply):
        super().__init__()
        self.series, self.lags, self.options = None, [], {}
        self.delayed_diffusion = "delayed diffusion" in r.features
        if r.uses(*SERIES):
            supply.label, ts = "series", timing.times(r)
            knots = [ts[0], ts[1], ts[1] + 0.29 * r.dt, ts[3], ts[-1] + 0.4 * r.dt]
            kind = "linear" if "linear series" in r.features else "previous"
            self.series = mv.Series(knots, supply.leaf(5, 1, kind=nn.Parameter), kind)
        if r.uses(*DELAYS):
            supply.label, self.dt = "lag", r.dt
            self.lags = supply.choice([[0.43, 2.0], [1.0, 1.61], [2.0, 0.0]])
            self.learnt = supply.leaf(kind=nn.Parameter)
            self.options["delay"] = supply.choice([2.0, 3.5]) * r.dt
        if "shared" in r.features:
            supply.label = "shared"
            self.options["shared"] = supply.leaf(*supply.choice([(), (*r.replicas, 1)]), 2)

    def recorded(self, t):
        return self.series(t)

    def past(self, t, mu, tau):
        return mu.past(tau)

    def shared(self, mu):
        return mu.shared

    def of_replica(self, t, mu, delayed=True):
        """One number for each replica."""
        total = 0.0 if self.series is None else self.recorded(t)
        if self.lags and delayed:
            for tau in (self.lags[0] * self.dt, (1.1 + 0.8 * self.learnt.tanh()) * self.dt):
                total = total + self.past(t, mu, tau).expect(torch.sin).mean(-1, keepdim=True) / 2
        if "shared" in self.options:
            total = total + self.shared(mu).sin().mean(-1, keepdim=True)
        return total

    def in_drift(self, t, x, mu):
        total = self.of_replica(t, mu)
        if self.lags:
            total = total + (self.past(t, mu, self.lags[1] * self.dt).local_atoms - x / 2).sin()
        return total

    def in_diffusion(self, t, mu):
        return 0.2 * self.of_replica(t, mu, self.delayed_diffusion)

    def shared_drift(self, t, mu):
        return (mu.mean()[..., :1] + self.of_replica(t, mu) - self.shared(mu).flip(-1) + t).sin()
