"""Short-range repulsion in NumPy, with SciPy's periodic k-d tree. Each pair is evaluated once."""

import numpy as np
from scipy.spatial import cKDTree

from benchmarks import structured
from benchmarks.peers.numpy_loop import blocks
from benchmarks.problem import Problem, Runner


def repulsion(x: np.ndarray, period: float) -> np.ndarray:
    """Σⱼ (xᵢ − xⱼ)(1 − |xᵢ − xⱼ|²) over the nearest images within the radius 1."""
    x = x % period
    x[x == period] = 0  # A tiny negative number rounds to the period, which the tree refuses.
    # These options halve the time to build a tree that is used only once.
    tree = cKDTree(x, boxsize=period, balanced_tree=False, compact_nodes=False)
    i, j = np.ascontiguousarray(tree.query_pairs(1.0, output_type="ndarray").T)
    gaps = [z.take(i) - z.take(j) for z in np.ascontiguousarray(x.T)]
    for gap in gaps:
        gap -= period * np.rint(gap / period)
    strength = 1 - sum(gap * gap for gap in gaps)
    forces = (gap * strength for gap in gaps)
    return np.stack([np.bincount(i, f, len(x)) - np.bincount(j, f, len(x)) for f in forces], -1)


def build(problem: Problem) -> Runner:
    x0, period = problem.initial(), structured.period(problem.particles, problem.dim)

    def run(steps, seed, dW=None):
        x = x0
        for block in blocks(problem, steps, seed) if dW is None else [dW]:
            for increment in block:
                drift = repulsion(x.reshape(-1, problem.dim), period).ravel()
                x = x + problem.dt * drift + structured.NOISE * increment
        return x

    return run
