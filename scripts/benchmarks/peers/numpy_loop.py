"""A NumPy loop for Examples 2 and 3, with noise drawn for many steps at once where N is small."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.peers.formulas import example3_step, growth_factor
from benchmarks.problem import COUPLING, GROWTH, Problem, Runner

_BLOCK = 2**15  # numbers that stay in the cache


def blocks(problem: Problem, steps: int, seed: int) -> Iterator[np.ndarray]:
    generator = np.random.Generator(np.random.SFC64(seed))
    numbers = problem.particles * problem.dim
    length = max(1, _BLOCK // numbers)
    for first in range(0, steps, length):
        shape = (min(length, steps - first), numbers)
        block = generator.standard_normal(shape, dtype=problem.dtype)
        block *= math.sqrt(problem.dt)
        yield block


def example2(x: np.ndarray, block: np.ndarray, dt: float, correction: float) -> np.ndarray:
    weight = COUPLING / len(x)  # sum() is several times as fast as mean() on a short array
    for factor in growth_factor(block, dt, correction):
        drift = x * (GROWTH - x * x) + weight * x.sum()
        drift /= abs(drift) + 1 / dt
        x = x * factor + drift
    return x


def example3(x: np.ndarray, block: np.ndarray, dt: float, correction: float) -> np.ndarray:
    weights = np.full_like(x, 1 / len(x))
    for dW in block:
        gaps = x[:, None] - x
        x = example3_step(x, dW, dt, correction, np.sin(gaps) @ weights, np.cos(gaps) @ weights)
    return x


def build(problem: Problem) -> Runner:
    advance, x0 = {"example2": example2, "example3": example3}[problem.model], problem.initial()

    def run(steps, seed, dW=None):
        x = x0
        for block in blocks(problem, steps, seed) if dW is None else [dW]:
            x = advance(x, block, problem.dt, problem.correction)
        return x

    return run
