"""Lévy areas against their law, their declared errors and Chen's relation."""

import math

import numpy as np
import pytest
import torch
from numpy.polynomial import Legendre
from torch.testing import assert_close

import torchmv as mv
from torchmv import devices
from torchmv.noise.areas import METHODS
from torchmv.noise.areas.legendre import coarsening

F64 = torch.float64
DENSE = ["wiktorsson", "mrongowius-roessler"]


def increments(path, shape, steps, common=0, t1=1.0):
    return [step for _, step in path.iterate(shape, t1=t1, steps=steps, common=common, dtype=F64)]


def assert_mean(samples, expected, bias=0.0):
    error = samples.std() / math.sqrt(samples.numel())
    assert abs(samples.mean() - expected) < 4 * error + bias


def assert_levy_law(area, a, b, dt):
    area, radius = area.flatten() / dt, (a**2 + b**2).flatten() / dt
    assert_mean(area**2, 1 / 4)
    for weight in (radius < 0.5, radius > 4):
        assert_mean((area**2 - (1 + radius) / 12)[weight], 0)
    for frequency in (1, 3, 6):
        assert_mean(torch.cos(frequency * area), 1 / math.cosh(frequency / 2))
    assert_mean(area * (a * b).flatten() / dt, 0)


@pytest.mark.parametrize("resolution", [1, 3])
@pytest.mark.parametrize("method", METHODS)
def test_own_mixed_and_common_areas_have_levys_law(method, resolution):
    path = mv.BrownianPath(1, resolution, method, tolerance=0.2)
    (step,) = increments(path, (10_000, 1, 2), 1, common=2, t1=0.3)
    area, own, common = step.integrals(False).area, step.dW[:, 0], step.common_dW
    assert_levy_law(area("own")[..., 0, 1], own[:, 0], own[:, 1], 0.3)
    assert_levy_law(area("mixed")[..., 1, 0], own[:, 1], common[:, 0], 0.3)
    assert_levy_law(area("common")[..., 0, 1], common[:, 0], common[:, 1], 0.3)
    assert area("own").equal(-area("own").mT)


@pytest.mark.parametrize("method", DENSE)
def test_dense_areas_have_levys_joint_law(method):
    (step,) = increments(mv.BrownianPath(2, 1, method), (40_000, 2, 1), 1, common=1)
    area, w = step.integrals(True).area("dense"), torch.cat([step.dW[..., 0], step.common_dW], 1)
    assert_close(area, -area.mT)
    assert_levy_law(area[:, 0, 1], w[:, 0], w[:, 1], 1)
    assert_levy_law(area[:, 1, 2], w[:, 1], w[:, 2], 1)
    # Cov(A⁰¹, A⁰² | W) = W¹W²/12, which a tail without the increments would miss.
    assert_mean(area[:, 0, 1] * area[:, 0, 2] * w[:, 1] * w[:, 2], 1 / 12)


def remainder_columns(method, terms, size, samples, random):
    """(η, v): the remainder is Σⱼ ζⱼ ∧ ηⱼ with fresh normals ζ, and v is what is cut off."""
    count = 40 * terms
    if method == "legendre":
        k = terms + np.arange(2 * count)
        weights = (0.5 / np.sqrt((2 * k + 1) * (2 * k + 3))).reshape(count, 2, 1)
        xi = random.standard_normal((samples, count + 1, size))
        columns = weights[:, 1] * xi[:, 1:] - weights[:, 0] * xi[:, :-1]
        return columns, 1 / (16 * (terms + 2 * count) + 8)
    r = terms + 1 + np.arange(count)[:, None]
    columns = random.standard_normal((samples, count, size)) / (2 * np.pi * r)
    return columns, 1 / (4 * np.pi**2 * (terms + count + 0.5))


@pytest.mark.parametrize("size", [2, 6])
@pytest.mark.parametrize("terms", [1, 2, 8])
@pytest.mark.parametrize("name", ["legendre", "mrongowius-roessler"])
def test_the_declared_error_bounds_the_true_one(name, terms, size):
    # Given η, the remainder is Gaussian, with variances λₐ + λᵦ in the eigenbasis of Σⱼ ηⱼηⱼᵀ.
    columns, cut = remainder_columns(name, terms, size, 500, np.random.default_rng(0))
    values = np.linalg.eigvalsh(columns.swapaxes(1, 2) @ columns) + cut
    a, b = np.triu_indices(size, 1)
    variances, method = values[:, a] + values[:, b], METHODS[name]
    assert variances.mean() == pytest.approx(method.tail_scale(terms) ** 2, rel=0.08)
    error = ((np.sqrt(variances) - method.tail_scale(terms)) ** 2).mean()
    assert method.error(terms, size) / 20 < error < method.error(terms, size)


@pytest.mark.parametrize("terms", [1, 4])
def test_wiktorssons_tail_has_the_remainders_covariance_and_declared_error(terms, randn):
    method, size, count = METHODS["wiktorsson"], 3, 200
    w, (a, b) = randn(500, 1, size), torch.triu_indices(size, size, 1)
    units = torch.zeros(3, size, size, dtype=F64)
    units[range(3), a, b], units[range(3), b, a] = 1, -1
    # Given β and w, the remainder is Gaussian in α, with the covariance A ↦ SA + AS.
    r = terms + 1 + torch.arange(count).unsqueeze(-1)
    columns = (randn(500, count, size) - math.sqrt(2) * w) / (2 * math.pi * r)
    mean = torch.eye(size) + 2 * w.mT @ w
    gram = columns.mT @ columns + mean / (4 * math.pi**2 * (terms + count + 0.5))

    def operator(f):
        return torch.stack([f(unit)[:, a, b] for unit in units], -1)

    tail = operator(lambda g: method.dense(w, w, w, g.expand(500, -1, -1))[2])
    assert_close(2 * tail @ tail.mT, operator(lambda g: mean @ g + g @ mean))
    values, vectors = torch.linalg.eigh(operator(lambda g: gram @ g + g @ gram))
    root = vectors * values.sqrt().unsqueeze(-2) @ vectors.mT
    error = (root - method.tail_scale(terms) * tail).square().sum(-1).mean()
    assert error < method.error(terms, size)


def cross_integrals(step):
    """(I between particles, I from a particle to the common noise), for m = m0 = 1."""
    inner, outer, common = (z[..., 0] for z in next(step.integrals(True).factors(10**6)))
    return [torch.einsum("r...a,r...b->...ab", inner, z) for z in (outer, common)]


@pytest.mark.parametrize(("tolerance", "terms"), [(1.0, 1), (0.3, 4)])
def test_legendre_factors_have_their_mean_square_error(tolerance, terms):
    shape, fine = (4000, 2, 1), 256
    path = mv.BrownianPath(3, fine, "legendre", tolerance)
    (step,) = increments(path, shape, 1, common=1)
    assert len(step.integrals(True).legendre()[0]) == terms
    dW = path.increments(shape, t1=1, steps=fine, dtype=F64)[..., 0]
    shared = path.common_increments((4000, 1), t1=1, steps=fine, dtype=F64)
    exact = [torch.einsum("f...a,f...b->...ab", dW.cumsum(0) - dW / 2, z) for z in (dW, shared)]
    own, mixed = (found - true for found, true in zip(cross_integrals(step), exact, strict=True))
    unseen = 1 / (4 * fine)  # the areas within the fine steps
    declared = METHODS["legendre"].cross_error(terms, 2, 1)
    assert declared == pytest.approx(1 / (8 * terms + 4) + 1 / (4 * terms + 4))
    assert_mean(own[:, 0, 1] ** 2, declared, unseen)
    assert_mean(mixed[:, 0, 0] ** 2, 1 / (8 * terms + 4), unseen)
    assert_mean(own.diagonal(0, 1, 2) + 0.5, 0)  # Itô's correction, without bias


def test_legendre_coarsening_expands_each_polynomial_exactly():
    matrix, points = coarsening(40, 3), np.linspace(0, 1, 7)

    def basis(t):
        return np.stack([Legendre.basis(k, [0, 1])(t) * math.sqrt(2 * k + 1) for k in range(41)])

    for part in range(3):
        assert np.allclose(matrix[:, part] @ basis(points), basis((part + points) / 3), atol=1e-10)


def test_a_coarse_solve_has_its_own_truncation_of_the_same_coefficients():
    path = mv.BrownianPath(4, 48, "legendre")
    steps = [increments(path, (2, 1), count, common=1) for count in (12, 24)]

    def coefficients(step):
        own, common = step.integrals(True).legendre()
        increment = torch.cat([step.dW, step.common_dW.view(1, 1)])
        return torch.cat([increment.unsqueeze(0), torch.cat([own, common], 1)])[..., 0]

    whole, halves = coefficients(steps[0][1]), torch.stack(list(map(coefficients, steps[1][2:4])))
    assert len(whole) < halves.shape[1]
    matrix = torch.from_numpy(coarsening(len(whole) - 1, 2))
    assert_close(whole, torch.einsum("kfj,fja->ka", matrix, halves[:, : len(whole)]))


@pytest.mark.parametrize("block", [2**18, 2**6])
@pytest.mark.parametrize("method", METHODS)
def test_coarse_integrals_follow_chens_relation(method, block, monkeypatch):
    path, shape = mv.BrownianPath(5, 10, method), (2, 3, 2)
    fine = increments(path, shape, 10, common=2)[5:]
    monkeypatch.setattr(devices.CPU, "noise_block", block)
    coarse = increments(path, shape, 2, common=2)[1]
    own, common = (lambda s: s.dW), (lambda s: s.common_dW.unsqueeze(-2))
    for integral, inner, outer in [
        (lambda i: i.own(), own, own),
        (lambda i: i.mixed()[0], own, common),
        (lambda i: i.mixed()[1], common, own),
        (lambda i: i.common(), common, common),
    ]:
        for between in (False, True):
            total, before = 0, torch.zeros_like(inner(coarse))
            for step in fine:
                total += integral(step.integrals(between))
                total += before.unsqueeze(-1) * outer(step).unsqueeze(-2)
                before = before + inner(step)
            assert_close(integral(coarse.integrals(between)), total, rtol=0, atol=1e-13)


def test_own_areas_are_blocks_of_the_dense_ones():
    step = increments(mv.BrownianPath(6, 64, "mrongowius-roessler"), (2, 3, 2), 32, common=2)[3]
    dense, area = step.integrals(True).area("dense"), step.integrals(False).area
    for i in range(3):
        rows = slice(2 * i, 2 * i + 2)
        assert_close(area("own")[:, i], dense[:, rows, rows], rtol=0, atol=1e-15)
        assert_close(area("mixed")[:, i], dense[:, rows, 6:], rtol=0, atol=1e-15)
    assert_close(area("common")[:, 0], dense[:, 6:, 6:], rtol=0, atol=1e-15)


def test_own_legendre_areas_share_the_coefficients_of_the_lions_term():
    (step,) = increments(mv.BrownianPath(7, 1, "legendre", 0.1), (20_000, 1, 2), 1)
    inner, outer, _ = next(step.integrals(True).factors(1000))
    factored = torch.einsum("r...a,r...b->...ab", inner, outer)
    tail = step.integrals(True).area("own") - (factored - factored.mT) / 2
    assert_mean(tail[..., 0, 1] ** 2, 1 / (8 * (len(inner) - 1) + 4))


@pytest.mark.parametrize(
    ("particles", "steps", "expected"),
    [(3, 1024, "mrongowius-roessler"), (20, 256, "legendre"), (10**6, 64, "legendre")],
)
def test_auto_takes_the_cheapest_method(particles, steps, expected):
    path = mv.BrownianPath(0, steps)
    _, step = next(path.iterate((particles, 1), t1=1, steps=steps))
    assert step.driver.method == expected


def test_the_truncation_follows_the_step_the_particles_and_the_tolerance():
    def terms(particles, steps, tolerance=1.0, t1=1.0):
        path = mv.BrownianPath(0, steps, "legendre", tolerance)
        _, step = next(path.iterate((particles, 1), t1=t1, steps=steps))
        return len(step.integrals(True).legendre()[0])

    assert terms(4, 1024) == terms(8, 2048) == terms(4, 256, 0.5) == terms(4, 1024, t1=1e-9) == 192
    assert terms(4, 4096, t1=4.0) == 192  # Beyond a horizon of 1, only the step counts.
    assert terms(1024, 1024) == 1


@pytest.mark.parametrize("method", DENSE)
def test_dense_areas_that_cannot_fit_are_refused_before_any_pair_is_evaluated(method, equation):
    def kernel(x, y):
        assert y.shape[-2] < 100
        return torch.sin(x - y)

    x0, noise = torch.zeros(10**6, 1), mv.BrownianPath(0, 2, method)
    stepper = mv.Milstein(equation(diffusion=lambda t, x, mu: mu.interact(kernel, x)))
    with pytest.raises(MemoryError, match='1000000 × 1000000.* GB.*"legendre"'):
        mv.solve(stepper, x0, t1=1, steps=2, noise=noise, compile=False)


@pytest.mark.parametrize("method", DENSE)
def test_own_areas_of_a_large_system_need_no_dense_ones(method):
    step = increments(mv.BrownianPath(0, 1, method), (200_000, 2), 1)[0]
    assert_mean(step.integrals(False).area("own")[:, 0, 1] ** 2, 1 / 4)


@pytest.mark.parametrize("method", METHODS)
def test_the_areas_of_different_pairs_are_uncorrelated(method):
    """With a single term, much of each area comes from its tail."""
    path = mv.BrownianPath(3, 1, method, tolerance=100.0)
    (step,) = increments(path, (20_000, 2, 2), 1, common=2)
    area = step.integrals(False).area
    pairs = area("own")[..., 0, 1], area("mixed").flatten(1), area("common")[..., 0, 1]
    assert_close(4 * torch.cat(pairs, 1).T.cov(), torch.eye(11, dtype=F64), rtol=0, atol=0.06)


@pytest.mark.parametrize("common", [3, 6])
@pytest.mark.parametrize("method", METHODS)
def test_many_particles_do_not_loosen_the_truncation_of_their_own_areas(method, common):
    areas, budget = METHODS[method], 1e-4
    fewest = next(p for p in range(1, 1000) if areas.error(p, 2 + common) <= budget)
    assert areas.terms(10**6, 2, common, budget) == fewest
