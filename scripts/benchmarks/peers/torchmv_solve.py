"""torchmv, on models as a user writes them: plain coefficients and kernels."""

import numpy as np
import torch

import torchmv as mv
from benchmarks import structured
from benchmarks.peers.training import drift_network, training_step
from benchmarks.problem import COUPLING, GROWTH, NEURAL_NOISE, Problem, Runner


class Example2(mv.McKeanVlasovSDE):
    def __init__(self, c=COUPLING):
        super().__init__()
        self.c = c

    def drift(self, t, x, mu):
        return GROWTH * x - x**3 + self.c * mu.mean()

    def diffusion(self, t, x, mu):
        return x


class Example1(Example2):
    def diffusion(self, t, x, mu):
        return mu.mean()


def sine(x, y):
    return torch.sin(x - y)


class Example3(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return GROWTH * x - x**3 + mu.interact(sine, x)

    def diffusion(self, t, x, mu):
        return x + mu.interact(sine, x)


class Example5(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return GROWTH * x - x**3 + mu.mean()

    def diffusion(self, t, x, mu):
        mean = mu.expect(lambda y: y / (1 + y**2))
        return torch.exp(mean**2 - mu.expect(lambda y: (y / (1 + y**2)) ** 2))


class Neural(mv.McKeanVlasovSDE):
    def __init__(self):
        super().__init__()
        self.network = drift_network()

    def drift(self, t, x, mu):
        return self.network(torch.cat([x, mu.mean().expand_as(x)], -1))

    def diffusion(self, t, x, mu):
        return torch.full_like(x, NEURAL_NOISE)


class Structured(mv.McKeanVlasovSDE):
    def diffusion(self, t, x, mu):
        return structured.NOISE


class Repulsion(Structured):
    def __init__(self, problem):
        super().__init__()
        period = structured.period(problem.particles, problem.dim)
        self.near = mv.ShortRange(self.force, radius=1.0, period=period)

    @staticmethod
    def force(x, y):
        gap = x - y
        return gap * (1 - gap.square().sum(-1, keepdim=True))

    def drift(self, t, x, mu):
        return mu.size * mu.interact(self.near, x)


class Oscillators(Structured):
    def __init__(self, problem):
        super().__init__()
        n = problem.particles
        weights = torch.sparse_coo_tensor(*structured.edges(n), (n, n), check_invariants=True)
        self.graph = mv.Network(lambda x, y: torch.sin(y - x), weights.coalesce())

    def drift(self, t, x, mu):
        return mu.interact(self.graph, x)


class Aggregation(Structured):
    def __init__(self):
        super().__init__()
        self.field = mv.Convolution(structured.attraction, structured.BINS, period=1.0)

    def drift(self, t, x, mu):
        return mu.interact(self.field, x)


class Attention(Structured):
    def drift(self, t, x, mu):
        def score(x, y):
            return (x * y).sum(-1, keepdim=True)

        return mu.interact(lambda x, y: y, x, log_weight=score) - x


SIZED_MODELS = {"short_range": Repulsion, "network": Oscillators}
MODELS = {
    "example1": Example1,
    "example2": Example2,
    "example3": Example3,
    "example5": Example5,
    "calibration": lambda: Example2(torch.nn.Parameter(torch.tensor(COUPLING))),
    "neural": Neural,
    "convolution": Aggregation,
    "attention": Attention,
}


def stepper_and_particles(problem: Problem) -> tuple[mv.Stepper, torch.Tensor]:
    x0 = torch.from_numpy(problem.initial()).to(problem.device).view(-1, problem.dim)
    name = problem.model
    model = (SIZED_MODELS[name](problem) if name in SIZED_MODELS else MODELS[name]()).to(x0)
    taming = None if name in ("neural", *structured.MODELS) else mv.Taming()
    if problem.milstein:
        return mv.Milstein(model, taming, problem.lions), x0
    return mv.Euler(model, taming), x0


def build(problem: Problem) -> Runner:
    stepper, x0 = stepper_and_particles(problem)
    options = {"compile": problem.compile, "recompute": problem.recompute, "progress": False}

    # Shared increments are those of the seed, so the call that is checked is the one that is timed.
    def final(steps, seed, dW=None):
        return mv.solve(stepper, x0, t1=steps * problem.dt, steps=steps, seed=seed, **options).final

    if problem.trains:
        return training_step(stepper, final)
    return lambda *arguments: final(*arguments).numpy(force=True).ravel()


def increments(problem: Problem, steps: int) -> np.ndarray:
    """What ``solve`` draws with seed 0, as ``(steps, N d)``."""
    shape, dtype = (problem.particles, problem.dim), getattr(torch, problem.dtype)
    dW = mv.BrownianPath(0, steps).increments(
        shape, t1=steps * problem.dt, steps=steps, dtype=dtype
    )
    return dW.flatten(1).contiguous().numpy()
