"""The terms of a crossed model's force.

Each takes a `Case` and returns ``f(t, x, mu)``, which gets the library's particles and gives a
natural value that broadcasts to the two positions. The calls of ``mu`` are made in the library's
units, as a user would make them.
"""

import math

import torch

import torchmv as mv
from crossed_models.features import IMPLICIT, WEIGHTS


def derived(case, mu):
    """The measure that the terms see."""

    def selected(y):
        return case.column(y, "label") > 1.5

    def with_gaps(y):
        return torch.cat([torch.where(selected(y), y[..., :2], math.nan), y[..., 2:]], -1)

    if case.missing_atoms:
        mu = mu.map(with_gaps)
    if case.has("where"):
        mu = mu.where(selected)
    if case.has(*WEIGHTS):
        mu = mu.weighted(lambda y: case.column(y, "weight"))
    return mu


def positions(case):
    """The function from the library's particles to their natural positions."""
    lengths = case.units("ab")
    return lambda x: x[..., :2] / lengths


def mean(case):
    q = positions(case)
    return lambda t, x, mu: q(derived(case, mu).mean()) - q(x)


def _pair_force(case):
    q = positions(case)
    return lambda x, y: (2 * q(y) - q(x)).sin()


def _interaction(case, kernel):
    return lambda t, x, mu: derived(case, mu).interact(kernel, x)


def plain_kernel(case):
    return _interaction(case, _pair_force(case))


def separable(case):
    q = positions(case)
    kernel = mv.Separable(
        lambda x: (q(x).cos(), -q(x).sin()), lambda y: ((2 * q(y)).sin(), (2 * q(y)).cos())
    )
    # In an implicit stage, a separable kernel meets a particle's own atom at its old position.
    plain = case.respelled and not case.has(*IMPLICIT)
    return plain_kernel(case) if plain else _interaction(case, kernel)


def random_batch(case):
    return _interaction(case, mv.RandomBatch(_pair_force(case), size=3))


def network(case):
    sparse = case.has("sparse Network") != case.respelled
    weights = case.graph().to_sparse() if sparse else case.graph()
    return _interaction(case, mv.Network(_pair_force(case), weights))


def _periods(case):
    return [case.lengths[0] if case.has("Circle") else None, None]


def short_range(case):
    q, radius, count = positions(case), 0.4375, 1 if case.has("ShortRange on a line") else 2

    def kernel(x, y):
        gap = q(y) - q(x)
        return (1 - gap[..., :count].square().sum(-1, keepdim=True) / radius**2) ** 3 * (1 + gap)

    space = {"period": _periods(case)[:count], "coordinates": list(range(count))}
    return _interaction(case, mv.ShortRange(kernel, radius * case.lengths[0], **space))


def convolution(case):
    q = positions(case)

    def kernel(z):
        # An open mesh moves in steps, which an implicit stage cannot follow. It is exact for an
        # affine factor, which so does not jump.
        a, b = q(z).split(1, -1)
        return (1 + b) * ((2 * math.pi * a).sin() / 4 if case.has("Circle") else 0.5 - a)

    return _interaction(case, mv.Convolution(kernel, 12, _periods(case), coordinates=[0, 1]))


def energy_gradient(case):
    q, lengths = positions(case), case.units("ab")

    def potential(x, y):
        return (2 * (q(x) - q(y))).cos().sum(-1, keepdim=True) / 8

    def energy(nu):
        return nu.expect(lambda y: nu.interact(potential, y))

    def as_interaction(t, x, mu):
        force = derived(case, mu).interact(lambda x, y: (2 * (q(y) - q(x))).sin() / 2, x)
        return force * (case.column(x, "label") > 1.5) if case.has("where") else force

    if case.respelled:
        return as_interaction
    return lambda t, x, mu: derived(case, mu).gradient(energy)[..., :2] * lengths


def root_of_covariance(case, mu):
    return derived(case, mu).map(lambda y: y[..., :2]).cov_root()


def squared_root(case):
    """The symmetric root mixes the units of two coordinates, but its square does not."""
    q, lengths = positions(case), case.units("ab")

    def term(t, x, mu):
        root = root_of_covariance(case, mu)
        covariance = root @ root / lengths / lengths.unsqueeze(-1)
        return 3 * (covariance * q(x).cos().unsqueeze(-2)).sum(-1)

    return term


def density(case):
    def term(t, x, mu):
        value = derived(case, mu).map(lambda y: y[..., :2]).density(x[..., :2])
        return (value * math.prod(case.lengths)).tanh() / 8

    return term


def delay(case):
    """It reads each particle's own past between two steps, and the past's weighted mean."""
    q = positions(case)

    def term(t, x, mu):
        own, earlier = (mu.past(lag * case.duration) for lag in (3 / 32, 1 / 4))
        if case.respelled and case.has("fixed weights") and not case.has("where", "Poisson"):
            # Only resampling changes these weights, and it must treat the past as the present.
            earlier = earlier.weighted(case.column(mu.atoms, "weight"))
        else:
            earlier = derived(case, earlier)
        return (q(own.atoms) + q(earlier.mean()) - q(x)).sin()

    return term


def shared(case):
    q = positions(case)
    return lambda t, x, mu: (q(mu.shared) - q(x)).sin()


def series(case):
    times = [case.stamp(knot / 64) for knot in (0, 8, 13, 24, 50)]
    values = case.uniform(5, 2, stream=2) * case.units("ab")
    recorded = mv.Series(times, values, kind="linear" if case.number % 2 else "previous")
    q = positions(case)
    return lambda t, x, mu: q(recorded(t))


TERMS = {
    "plain kernel": plain_kernel,
    "Separable": separable,
    "RandomBatch": random_batch,
    "ShortRange on a line": short_range,
    "ShortRange in the plane": short_range,
    "Convolution": convolution,
    "dense Network": network,
    "sparse Network": network,
    "mu.gradient": energy_gradient,
    "cov_root": squared_root,
    "density": density,
    "delay": delay,
    "shared": shared,
    "Series": series,
}


def force(case):
    """The sum of the model's terms, of a pull to the mean, and of a push that is switched on."""
    terms = [TERMS[name](case) for name in case.features if name in TERMS]
    pull, switch = mean(case), case.stamp(19 / 64)

    def total(t, x, mu):
        push = torch.where(t > switch, 0.25, -0.5).to(x)
        return sum((0.5 * term(t, x, mu) for term in terms), pull(t, x, mu) + push)

    return total
