"""The cases that write_files.py stored with the release c8a9437, and that the tests repeat.

They use what that release added: events, delay, shared state, uneven steps, recorded inputs,
kinetic and Stratonovich models, structured kernels and a model's own state. As in
`released_cases`, editing the user's own code below makes the stored files unusable.
"""

import released_cases as first
import torch
from released_cases import Case, fractions

import torchmv as mv
from torchmv import models

STIFFNESS = 3.0


# A user's own code


class Counting(mv.McKeanVlasovSDE):
    """A Brownian motion with drift. Events write a count and a mark to its constants."""

    constant_coordinates = 2

    def drift(self, t, x, mu):
        return 1.0

    def diffusion(self, t, x, mu):
        return 1.5


class CommonCounting(Counting):
    def common_diffusion(self, t, x, mu):
        return x.new_full((*x.shape[:-1], 1, 1), 0.75)


def ceiling(t, x, mu):
    return 1 - x[..., :1]


def reset(t, x, mu, fired, u):
    v, count, mark = x.split(1, -1)
    return torch.cat([torch.where(fired, 0.5, v), count + fired, mark + fired * u], -1)


def rate(t, x, mu):
    return 24 * x[..., :1].sigmoid()


class Tilted(mv.McKeanVlasovSDE):
    """The second coordinate is a log-weight."""

    def drift(self, t, x, mu):
        return torch.cat([-x[..., :1], 48 * x[..., :1]], -1)

    def diffusion(self, t, x, mu):
        return x.new_tensor([1.0, 0.0])


class Delayed(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.past(3 / 64).atoms - 2 * mu.past(1 / 16).mean()

    def diffusion(self, t, x, mu):
        return 0.5


class Estimating(mv.McKeanVlasovSDE):
    gain = 2.0

    def drift(self, t, x, mu):
        return mu.shared - x

    def diffusion(self, t, x, mu):
        return 0.5

    def shared_drift(self, t, mu):
        return self.gain * (mu.mean() - STIFFNESS * mu.shared)


class Everything(Counting):
    """Delay, shared state and a counter of its own, for a run with events."""

    def __init__(self):
        super().__init__()
        self.calls, self.updates = 0, []

    def drift(self, t, x, mu):
        self.calls += 1
        return mu.shared + mu.past(1 / 16).mean()[..., :1] + self.calls / 8

    def shared_drift(self, t, mu):
        return mu.mean()[..., 1:2]


class Spring(mv.KineticSDE):
    friction, temperature = 0.5, 1.0

    def force(self, t, x, mu):
        return -STIFFNESS * x[..., :1] + mu.mean()[..., :1]


class Annealed(mv.KineticSDE):
    """Its force keeps a memory, beside a drift that nothing else reads."""

    friction, temperature = 0.5, 1.0

    def __init__(self):
        super().__init__()
        self.register_buffer("average", torch.zeros(1, dtype=torch.float64))
        self.memory = {"calls": 0}

    def force(self, t, x, mu):
        self.memory["calls"] += 1
        self.average.lerp_(mu.mean().flatten()[:1], 0.5)
        return self.average - self.memory["calls"] * x[..., :1] / 4


class Growth(mv.StratonovichSDE):
    def drift(self, t, x, mu):
        return mu.mean() - x

    def diffusion(self, t, x, mu):
        return x + mu.mean()


class Stiff(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.mean()

    def stiff_drift(self, t, x, mu):
        return -STIFFNESS * self.shape(x)

    def shape(self, x):
        return x**3

    def diffusion(self, t, x, mu):
        return 0.5


class Driven(mv.McKeanVlasovSDE):
    def __init__(self, kind):
        super().__init__()
        self.input = mv.Series([0.0, 3 / 64, 1 / 16, 0.125], [1.0, -2.0, 4.0, 0.5], kind)

    def drift(self, t, x, mu):
        return self.input(t) - x

    def diffusion(self, t, x, mu):
        return 0.5


class Interacting(mv.McKeanVlasovSDE):
    def __init__(self, kernel):
        super().__init__()
        self.kernel = kernel

    def drift(self, t, x, mu):
        return mu.interact(self.kernel, x)

    def diffusion(self, t, x, mu):
        return 0.25


def bump(z):
    return -z * (-8 * z.square().sum(-1, keepdim=True)).exp()


def never(mu):
    return mu.mean() > 100


# Runs of `solve`


def crossing(bridge=True):
    return mv.Crossing(ceiling, reset, marks=1, bridge=bridge)


def poisson():
    return mv.Poisson(rate, reset, bound=24.0, marks=1)


def with_events(model, *events):
    return lambda: mv.WithEvents(mv.Euler(model()), *(event() for event in events))


def own(stepper, shape=(6, 1), **options):
    return Case(stepper, shape, options, own_code=True)


def interacting(kernel, shape=(6, 1)):
    return own(lambda: mv.Euler(Interacting(kernel())), shape)


def ring():
    return torch.eye(6, dtype=torch.float64).roll(1, 0) / 2


def shipped(name, dim, *arguments, **options):
    return Case(lambda: mv.Euler(getattr(models, name)(*arguments)), (6, dim), options)


def shipped_with_crossing(name):
    def stepper():
        model = getattr(models, name)()
        return mv.WithEvents(mv.Euler(model), mv.Crossing(model.level, model.effect))

    return Case(stepper, (24, 2))


def resampling():
    return mv.Resampling(1, threshold=0.75)


FINER = mv.BrownianPath(7, 4 * first.STEPS)
STEPPERS = {
    "crossing": own(with_events(Counting, crossing), (2, 24, 3)),
    "crossing-no-bridge": own(with_events(Counting, lambda: crossing(False)), (24, 3)),
    "crossing-finer-path": own(with_events(Counting, crossing), (24, 3), noise=FINER),
    "crossing-common-noise": own(with_events(CommonCounting, crossing), (2, 24, 3)),
    "poisson": own(with_events(Counting, poisson), (2, 12, 3)),
    "poisson-finer-path": own(with_events(Counting, poisson), (12, 3), noise=FINER),
    "two-events": own(with_events(Counting, poisson, crossing), (24, 3)),
    "resampling": own(with_events(Tilted, resampling), (2, 12, 2)),
    "baoab": own(lambda: mv.BAOAB(Spring()), (6, 2)),
    "kinetic-euler": own(lambda: mv.Euler(Spring()), (6, 2)),
    "stratonovich": own(lambda: mv.Milstein(Growth())),
    "stiff-drift": own(lambda: mv.SplitStep(Stiff())),
    "linear-input": own(lambda: mv.Euler(Driven("linear"))),
    "held-input": own(lambda: mv.Euler(Driven("previous"))),
    "short-range": interacting(lambda: mv.ShortRange(first.attraction, 0.375, period=1.0), (6, 2)),
    "convolution": interacting(lambda: mv.Convolution(bump, 32, period=1.0)),
    "network": interacting(lambda: mv.Network(first.attraction, ring())),
    "sparse-network": interacting(lambda: mv.Network(first.attraction, ring().to_sparse())),
}
SOLVES = {
    **STEPPERS,
    "delay": own(lambda: mv.Euler(Delayed()), (2, 6, 1), delay=1 / 16),
    "delay-on-a-circle": own(
        lambda: mv.Constrained(mv.Euler(Delayed()), mv.Circle(0.0, 1.0)), delay=1 / 16
    ),
    "shared": own(lambda: mv.Euler(Estimating()), (2, 6, 1), shared=0.25),
    "everything": own(
        with_events(Everything, lambda: crossing(False), poisson),
        (24, 3),
        delay=1 / 16,
        shared=0.5,
        running_cost=first.squares,
    ),
    "model-with-state": own(lambda: mv.Euler(first.Remembering())),
    "force-with-state": own(lambda: mv.BAOAB(Annealed()), (6, 2)),
    "uneven-steps": own(
        with_events(Counting, crossing, poisson),
        (24, 3),
        times=[0.0, 0.01, 0.05, 0.07, 0.125],
        t1=None,
        steps=None,
    ),
    "stop": own(first.milstein, stop=never),
    "Attention": shipped("Attention", 3),
    "ConsensusOptimisation": shipped("ConsensusOptimisation", 2),
    "DefaultContagion": shipped_with_crossing("DefaultContagion"),
    "DelayedNeuralMass": shipped("DelayedNeuralMass", 1, -3.0, 1 / 16, delay=1 / 16),
    "EnsembleKalmanSampler": shipped("EnsembleKalmanSampler", 2),
    "IntegrateAndFire": shipped_with_crossing("IntegrateAndFire"),
    "KuramotoFrequencies": shipped("KuramotoFrequencies", 2),
    "KuramotoNetwork": shipped("KuramotoNetwork", 1, ring()),
    "ParticleEM": shipped("ParticleEM", 1, shared=0.0),
    "Vicsek": shipped("Vicsek", 3),
    "VlasovPoisson": Case(lambda: mv.BAOAB(models.VlasovPoisson()), (6, 2)),
}


def outputs(solution):
    """The numbers of a `Solution`, by name."""
    shared = {} if solution.shared is None else {"shared": solution.shared.detach().clone()}
    return first.outputs(solution) | shared


def continued(name, solution):
    """The numbers of a run that goes on from ``solution``."""
    return outputs(mv.solve(SOLVES[name].stepper(), solution, t1=0.25, steps=first.STEPS))


#: Their solutions are pickled, and continued.
CONTINUED = ("crossing", "poisson", "resampling", "delay", "shared")


# The events' streams, over more particles and steps than a checkpoint has


def stream(name, steps, resolution):
    case, path = STEPPERS[name], mv.BrownianPath(2**40 + 11, resolution)
    x0 = fractions(2, 64, case.shape[-1])
    return mv.solve(case.stepper(), x0, t1=0.5, steps=steps, noise=path).final


STREAMS = [
    (name, steps, resolution)
    for name in ("crossing", "crossing-common-noise", "poisson", "two-events", "resampling")
    for steps, resolution in ((16, 16), (8, 32))
]


# The command

RUN = f"{first.TINY} particles=16 log_points=2"
COMMANDS = {
    "crossing": f"{RUN} model=integrate_and_fire model.current=4.0",
    "delay": f"{RUN} model=delayed_neural_mass model.delay=0.125",
    "shared": f"{RUN} model=particle_em",
    "input": f"{RUN} model=feedback_particle_filter",
    "kinetic": f"{RUN} model=vlasov_poisson",
}
