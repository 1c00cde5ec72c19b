"""Models as people write them, each for the default `solve`, a PyTorch loop and a JAX scan.

These functions run in worker processes. Each builder returns a function that makes one whole call.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks.problem import Unavailable

START = 0.5


def _neurons(xp, x, mean):
    """FitzHugh and Nagumo's neurons, coupled by a synapse."""
    voltage, recovery, synapse = (x[..., k] for k in range(3))
    opening = 1 / (1 + xp.exp(0.4 - 0.2 * voltage))
    rates = [
        voltage - voltage**3 / 3 - recovery + 0.4 - (voltage - 1) * mean[..., 2],
        0.08 * (voltage + 0.7 - 0.8 * recovery),
        (1 - synapse) * opening - synapse,
    ]
    return xp.stack(rates, -1)


def _double_well(xp, x, mean):
    return x - x**3 + 0.5 * (mean - x)


@dataclass(frozen=True)
class Model:
    """``slope`` is the diffusion's derivative for Milstein's scheme, and None for Euler's."""

    drift: Callable
    diffusion: Callable
    shape: tuple[int, int]
    dtype: str = "float64"
    slope: float | None = None

    def step(self, xp, x, mean, dW, dt):
        sigma = self.diffusion(x)
        moved = x + self.drift(xp, x, mean) * dt + sigma * dW
        return moved if self.slope is None else moved + self.slope / 2 * sigma * (dW * dW - dt)


MODELS = {
    "neurons": Model(_neurons, lambda x: 0.1 * (1 + x * x) ** -0.5, (10_000, 3)),
    "wide32": Model(_double_well, lambda x: 0.7, (1000, 100), "float32"),
    "milstein": Model(_double_well, lambda x: 0.5 * x, (1000, 1), slope=0.5),
    "small": Model(_double_well, lambda x: 0.7, (100, 2)),
}


def _equation(drift, diffusion):
    import torchmv as mv

    class Equation(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return drift(x, mu.mean())

        def diffusion(self, t, x, mu):
            return diffusion(x)

    return Equation()


def torchmv(name: str, steps: int, **options) -> Callable[[], np.ndarray]:
    import torch

    import torchmv as mv

    model = MODELS[name]
    drift, diffusion = model.drift, model.diffusion
    scheme = mv.Euler if model.slope is None else mv.Milstein
    stepper = scheme(_equation(lambda x, mean: drift(torch, x, mean), diffusion))
    x0 = torch.full(model.shape, START, dtype=getattr(torch, model.dtype))
    return lambda: mv.solve(stepper, x0, t1=1.0, steps=steps, **options).final.numpy()


def loop(name: str, steps: int) -> Callable[[], np.ndarray]:
    import torch

    model = MODELS[name]

    def run():
        x = torch.full(model.shape, START, dtype=getattr(torch, model.dtype))
        for _ in range(steps):
            dW = torch.randn_like(x) * steps**-0.5
            x = model.step(torch, x, x.mean(0, keepdim=True), dW, 1 / steps)
        return x.numpy()

    return run


def scan(name: str, steps: int) -> Callable[[], np.ndarray]:
    try:
        import jax
    except ModuleNotFoundError:
        raise Unavailable("jax is not installed") from None
    jax.config.update("jax_enable_x64", True)
    model = MODELS[name]

    def step(x, key):
        dW = jax.random.normal(key, x.shape, x.dtype) * steps**-0.5
        return model.step(jax.numpy, x, x.mean(0, keepdims=True), dW, 1 / steps), None

    @jax.jit
    def run(key):
        x0 = jax.numpy.full(model.shape, START, model.dtype)
        return jax.lax.scan(step, x0, jax.random.split(key, steps))[0]

    return lambda: np.asarray(run(jax.random.key(0)))


def training(steps: int) -> list[Callable[[], np.ndarray]]:
    """One step of gradient descent on a 4-64-2 network: with torchmv, and with a loop."""
    import torch

    import torchmv as mv

    torch.manual_seed(0)
    layers = torch.nn.Linear(4, 64), torch.nn.Tanh(), torch.nn.Linear(64, 2)
    network, x0 = torch.nn.Sequential(*layers), torch.randn(512, 2)
    optimiser = torch.optim.SGD(network.parameters(), 1e-4)

    def drift(x, mean):
        return network(torch.cat([x, mean.expand_as(x)], -1))

    def descend(final):
        optimiser.zero_grad()
        final.square().mean().backward()
        optimiser.step()
        return final.detach().numpy()

    def by_hand():
        x = x0
        for _ in range(steps):
            pull = drift(x, x.mean(0, keepdim=True))
            x = x + pull / steps + 0.5 * steps**-0.5 * torch.randn_like(x)
        return descend(x)

    stepper = mv.Euler(_equation(drift, lambda x: 0.5))
    return [lambda: descend(mv.solve(stepper, x0, t1=1.0, steps=steps, seed=None).final), by_hand]


def in_turn(calls: list[Callable[[], np.ndarray]], repeats: int) -> list[tuple[float, np.ndarray]]:
    """The median seconds and the result of each call, after one call that warms it up."""
    results, seconds = [call() for call in calls], [[] for _ in calls]
    for _ in range(repeats):
        for call, taken in zip(calls, seconds, strict=True):
            taken.append(timed(call)[0])
    return [(float(np.median(s)), result) for s, result in zip(seconds, results, strict=True)]


def timed(call: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result
