"""The events of a recipe. Their levels and rates read the time, the measure and all inputs."""

import torch

import torchmv as mv
from random_models.features import EVENTS


def events_of(r, supply, inputs, dial):
    """The recipe's events, in an order of its own."""
    supply.label, moving = "events", r.d - r.constants
    strength = supply.leaf()
    first = (torch.arange(r.d) == 0).to(r.dtype)
    constants = (torch.arange(r.d) >= moving).to(r.dtype)

    def height(t, x, mu):
        own = x[..., :1] + 0.3 * x[..., :moving].sin().mean(-1, keepdim=True)
        others = mu.mean()[..., :1].tanh() + inputs.of_replica(t, mu)
        return own - 0.2 * (others + (3 * t).sin() + dial())

    def spike(t, x, mu, fired, u):
        """It lifts the others, so that some follow in a cascade. Constants count the spikes."""
        lift = (0.4 + 0.1 * strength) * mu.where(fired).mass * (0.5 + u[..., 1:])
        return x + first * (lift - fired * (0.9 + 0.3 * u[..., :1])) + 0.3 * constants * fired

    def rebound(t, x, mu, fired, u):
        drop = mu.where(fired).mass * (0.3 + 0.05 * inputs.of_replica(t, mu))
        return x + first * (fired * (0.7 + 0.1 * (x + t).cos()) - drop)

    def jump(t, x, mu, fired, u):
        pull = mu.where(fired).mass * (mu.where(fired).mean() - x).sin()
        return x + (0.8 * fired + 0.05) * (u.mean(-1, keepdim=True) - 0.5) + 0.3 * strength * pull

    def rate(t, x, mu):
        return 7 * height(t, x, mu).sigmoid()

    made = {
        "bridged crossing": mv.Crossing(lambda t, x, mu: 0.5 - height(t, x, mu), spike, marks=2),
        "plain crossing": mv.Crossing(
            lambda t, x, mu: 0.7 + height(t, x, mu), rebound, bridge=False
        ),
        "steady Poisson": mv.Poisson(4.0, jump, bound=4.0, marks=1),
        "thinned Poisson": mv.Poisson(rate, jump, bound=8.0, marks=2),
        "resampling": mv.Resampling(-1, threshold=supply.choice([0.7, 0.9, 0.97])),
    }
    chosen = [made[name] for name in r.features if name in EVENTS]
    return chosen[:: supply.choice([1, -1])]
