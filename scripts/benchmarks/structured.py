"""The systems whose kernels have structure, as far as torchmv and its peers share them.

Each takes Euler steps with additive noise. Their particles travel as one flat array.
"""

import math

import numpy as np

MODELS = ("short_range", "network", "convolution", "attention")
NOISE = 0.5
NEIGHBOURS = 15  # on average, within the radius 1
DEGREE = 10  # edges for each node
BINS = 256


def period(particles: int, dim: int) -> float:
    """The side of the box in which a particle has `NEIGHBOURS` others within the radius 1."""
    ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return (particles * ball / NEIGHBOURS) ** (1 / dim)


def positions(model: str, particles: int, dim: int) -> np.ndarray:
    """Particles ``(N, d)`` in no order. Those on the mesh form a cloud, which exerts a force."""
    generator = np.random.default_rng(0)
    if model == "short_range":
        return generator.uniform(0, period(particles, dim), (particles, dim))
    if model == "convolution":
        return generator.normal(0.5, 0.15, (particles, dim))
    return generator.standard_normal((particles, dim))


def edges(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct edges ``(2, E)`` of a random directed graph, by row, and their weights."""
    generator = np.random.default_rng(1)
    places = np.sort(generator.choice(nodes**2, DEGREE * nodes, replace=False))
    return np.stack(np.divmod(places, nodes)), generator.uniform(0, 2 / DEGREE, len(places))


def attraction(z):
    """A smooth force of period 1, at a tensor of differences ``(..., d)``."""
    angles = 2 * math.pi * z
    return -angles.sin() * (angles.cos() - 1).sum(-1, keepdim=True).exp()
