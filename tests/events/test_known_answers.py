"""Crossings, Poisson events and resampling against exact laws."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import norm, poisson
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64


def zeros(*shape):
    return torch.zeros(shape, dtype=F64)


def flag(t, x, mu, fired, u):
    """Sets the last coordinate to 1."""
    return torch.cat([x[..., :-1], torch.where(fired, 1, x[..., -1:])], -1)


def barrier(model, level=lambda t, x, mu: x[..., :1] + 0.7, scheme=mv.Euler, **options):
    return mv.WithEvents(scheme(model), mv.Crossing(level, flag, **options))


def within_sampling_error(share, chance, count):
    return abs(share - chance) < 4 * math.sqrt(chance * (1 - chance) / count)


@pytest.fixture
def brownian(equation):
    return equation(diffusion=lambda t, x, mu: 1.0, constant_coordinates=1)


@pytest.mark.parametrize("steps", [1, 3, 50])
def test_the_bridge_gives_the_chance_of_a_crossing_at_any_step(steps, brownian):
    share = mv.solve(barrier(brownian), zeros(10**5, 2), t1=1, steps=steps).final[:, 1].mean()
    assert within_sampling_error(share, 0.483927, 10**5)


def test_without_the_bridge_crossings_are_missed(brownian):
    final = mv.solve(barrier(brownian, bridge=False), zeros(50000, 2), t1=1, steps=250).final
    assert within_sampling_error(final[:, 1].mean(), 0.461, 50000)


def test_all_step_sizes_on_a_path_see_the_same_crossings(brownian, monkeypatch):
    monkeypatch.setattr(mv.devices.CPU, "noise_block", 5 * 2000)
    path, saves = mv.BrownianPath(3, 24), [0.25, 0.3, 1.0]
    fine, *others = (
        mv.solve(barrier(brownian), zeros(2, 1000, 2), noise=path, save_at=saves, **grid).xs
        for grid in (
            {"t1": 1, "steps": 24},
            {"t1": 1, "steps": 6},
            {"t1": 1, "steps": 1},
            {"times": [0, 1 / 8, 1 / 6, 1]},
        )
    )
    for coarse in others:
        assert_close(coarse, fine)
    assert within_sampling_error(fine[1, ..., 1].mean(), 2 * norm.cdf(-0.7 / 0.3**0.5), 2000)


def test_the_bridge_has_weak_order_one(equation):
    """For dX = X dt + X dW / 2, the logarithm is a Brownian motion with drift."""
    model = equation(
        lambda t, x, mu: x[..., :1], lambda t, x, mu: x[..., :1] / 2, constant_coordinates=1
    )
    drift, height, levels = 1.75, 2 * math.log(2.5), [4, 8, 16, 32]
    exact = norm.cdf(drift - height) + math.exp(2 * drift * height) * norm.cdf(-drift - height)
    stepper = barrier(model, lambda t, x, mu: 2.5 - x[..., :1])
    x0 = zeros(500_000, 2) + torch.tensor([1, 0])
    errors = [exact - mv.solve(stepper, x0, t1=1, steps=n).final[:, 1].mean() for n in levels]
    assert -np.polyfit(np.log(levels), np.log(errors), 1)[0] == pytest.approx(1, abs=0.15)


def test_the_bridge_takes_the_level_s_own_noise_from_matrices_and_common_noise(equation):
    matrix = torch.tensor([[1.0, 0.5], [0.0, -1.0]], dtype=F64)
    model = equation(
        diffusion=lambda t, x, mu: matrix.expand(*x.shape[:-1], 2, 2),
        common=lambda t, x, mu: matrix[:, :1].expand(*x.shape[:-1], 2, 1),
        noise="general",
        constant_coordinates=1,
    )

    def share(level, *shape):
        return mv.solve(barrier(model, level), zeros(*shape, 3), t1=1, steps=1).final[..., 2].mean()

    tilted = share(lambda t, x, mu: 2 + 2 * x[..., :1] - x[..., 1:2], 50000, 1)
    assert within_sampling_error(tilted, 2 * norm.cdf(-2 / 12**0.5), 50000)
    relative = share(lambda t, x, mu: 1 + (x - mu.mean())[..., :1], 50000)
    assert within_sampling_error(relative, 2 * norm.cdf(-1 / 1.25**0.5), 50000)


def test_a_cascade_of_defaults(equation):
    event = mv.Crossing(lambda t, x, mu: x, lambda t, x, mu, fired, u: x - fired.sum(-2, True) / 8)
    stepper = mv.WithEvents(mv.Euler(equation(lambda t, x, mu: -1.0)), event)
    x0 = torch.tensor([[0.05, 0.15, 0.25, 0.9], [0.5, 0.6, 0.7, -1]], dtype=F64).unsqueeze(-1)
    final = mv.solve(stepper, x0, t1=0.1, steps=1).final
    assert_close(final, x0 - torch.tensor([0.475, 0.1], dtype=F64).view(2, 1, 1))


def test_a_particle_that_came_back_fires_once_when_its_effect_pushes_it_under(brownian):
    def sink(t, x, mu, fired, u):
        return torch.where(fired, torch.cat([-9 + 0 * x[..., :1], x[..., 1:] + 1], -1), x)

    stepper = mv.WithEvents(
        mv.Euler(brownian), mv.Crossing(lambda t, x, mu: x[..., :1] + 0.7, sink)
    )
    assert mv.solve(stepper, zeros(1000, 2), t1=1, steps=1).final[:, 1].unique().tolist() == [0, 1]


def test_the_firing_rate_of_integrate_and_fire_neurons(equation):
    def spike(t, x, mu, fired, u):
        v, count = x.split(1, -1)
        return torch.cat([v - 1.0 * fired + 0.5 * mu.where(fired).mass, count + fired], -1)

    model = equation(lambda t, x, mu: 1.0, lambda t, x, mu: 0.5, constant_coordinates=1)
    stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(lambda t, x, mu: 1 - x[..., :1], spike))
    counts = mv.solve(stepper, zeros(4000, 2), t1=8, steps=320, save_at=[3, 8]).xs[..., 1].mean(-1)
    assert (counts[1] - counts[0]) / 5 == pytest.approx(2, abs=4 * (1 / 5 / 4000) ** 0.5)


def jumps(model, rate=lambda t, x, mu: 2.0, bound=3.0):
    event = mv.Poisson(rate, lambda t, x, mu, fired, u: x + fired, bound)
    return mv.WithEvents(mv.Euler(model), event)


def test_poisson_counts_are_the_same_at_any_step(equation, monkeypatch):
    monkeypatch.setattr(mv.devices.CPU, "noise_block", 5 * 20000)
    options = {"t1": 1, "noise": mv.BrownianPath(1, 12), "save_at": [0.3, 1]}
    fine, *others = (
        mv.solve(jumps(equation()), zeros(2, 10000, 1), steps=n, **options).xs for n in (12, 3, 1)
    )
    assert all(map(fine.equal, others))
    for counts, mean in zip(fine, (0.6, 2), strict=True):
        for k in range(5):
            assert within_sampling_error((counts == k).double().mean(), poisson.pmf(k, mean), 20000)
    assert (fine[1].mean(), fine[1].var()) == pytest.approx((2, 2), abs=0.09)


def test_many_candidates_in_one_step_see_the_effects_before_them(equation):
    stepper = jumps(equation(), lambda t, x, mu: 800.0 * (x < 3), 800)
    assert (mv.solve(stepper, zeros(5, 1), t1=1, steps=1).final == 3).all()


def test_resets_at_a_rate(equation):
    def reset(t, x, mu, fired, u):
        return torch.where(fired, 0, x) + mu.where(fired).mass

    event = mv.Poisson(lambda t, x, mu: 2.0, reset, bound=2)
    stepper = mv.WithEvents(mv.Euler(equation(lambda t, x, mu: mu.mean() - x)), event)
    moments = {"moments": lambda mu: mu.expect(lambda y: torch.cat([y, y * y], -1))}
    solution = mv.solve(stepper, zeros(4000, 1), t1=8, steps=800, observables=moments)
    stationary = solution.observables["moments"][300:].mean(0).flatten().tolist()
    assert stationary == pytest.approx([1, 1.5], rel=0.025)


@pytest.mark.parametrize("kind", ["poisson", "crossing"])
def test_marks_are_uniform_and_belong_to_the_path(kind, equation):
    def note(t, x, mu, fired, u):
        assert u.shape == (*x.shape[:-1], 2) and ((u > 0) & (u < 1)).all()
        others.append(u[~fired[:, 0]])
        return x + fired * torch.cat([torch.ones_like(u[..., :1]), u], -1)

    if kind == "poisson":
        model, event = equation(constant_coordinates=2), mv.Poisson(2.5, note, 4, marks=2)
    else:  # Each particle fires twice, at times that depend on the step.
        model = equation(lambda t, x, mu: -1 - x[..., :1] ** 2, constant_coordinates=2)
        event = mv.Crossing(lambda t, x, mu: x[..., :1], note, marks=2)
    stepper, x0, others = mv.WithEvents(mv.Euler(model), event), zeros(5000, 3), []
    x0[:, 0] = torch.linspace(0.01, 0.1, 5000)
    fine, coarse = (
        mv.solve(stepper, x0, t1=1.2, steps=n, noise=mv.BrownianPath(0, 48)).final for n in (48, 12)
    )
    assert_close(fine[:, 1:], coarse[:, 1:])
    mean, variance = (1.5, 1.0) if kind == "poisson" else (1.0, 1 / 6)
    assert_close(fine[:, 1:].mean(0), zeros(2) + mean, rtol=0, atol=4 * (variance / 5000) ** 0.5)
    assert_close(fine[:, 1:].var(0), zeros(2) + variance, rtol=0.1, atol=0)
    assert torch.cat(others[1:]).var().item() == pytest.approx(1 / 12, rel=0.03)


def test_a_jump_can_push_a_particle_across_a_level(equation):
    jump = mv.Poisson(3.0, lambda t, x, mu, fired, u: x + fired, 3)
    reset = mv.Crossing(lambda t, x, mu: 1.5 - x, lambda t, x, mu, fired, u: x - 2 * fired)
    plain = mv.WithEvents(mv.Euler(equation()), jump)
    counts, parity = (
        mv.solve(stepper, zeros(200, 1), t1=1, steps=1).final
        for stepper in (plain, mv.WithEvents(plain, reset))
    )
    assert parity.equal(counts % 2) and counts.max() > 3


def test_resampling_keeps_the_mass_and_the_law(equation):
    def drift(t, x, mu):
        return torch.cat([0 * x[..., :1], -(x[..., :1] ** 2) / 2], -1)

    model = equation(drift, lambda t, x, mu: x.new_tensor([1, 0]))
    stepper = mv.WithEvents(mv.Euler(model), mv.Resampling(1))
    final = mv.solve(stepper, zeros(8, 2000, 2), t1=10, steps=400).final
    law = mv.EmpiricalMeasure(final).weighted(final[..., 1:])
    assert law.log_mass.mean().item() == pytest.approx(-4.653426, abs=0.08)
    assert law.var()[..., 0].mean().item() == pytest.approx(1, abs=0.06)


def test_resampling_is_systematic_unbiased_and_for_each_replica(equation):
    shares = torch.tensor([0.65, 0.02, 0.23, 0.1], dtype=F64)
    x0 = torch.stack([torch.arange(4.0), shares.log() + 3], -1).repeat(4001, 1, 1)
    x0[0, :, 1] = torch.tensor([0, 0.1, 0.2, 0])
    stepper = mv.WithEvents(mv.Euler(equation(constant_coordinates=1)), mv.Resampling(-1, 0.6))
    final = mv.solve(stepper, x0, t1=1, steps=1).final
    copies = (final[1:, :, :1] == torch.arange(4)).sum(1).double()
    assert final[0].equal(x0[0]) and ((copies - 4 * shares).abs() < 1).all()
    assert_close(copies.mean(0), 4 * shares, rtol=0, atol=4 * 0.5 / 4000**0.5)
    assert_close(final[1:, :, 1], zeros(4000, 4) + 3 - math.log(4))
