"""Particles whose noise ends at a level: each fires once, and stays on the level."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
CHANCE = math.erfc(0.7 / 2**0.5)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def position(t, x, mu):
    return x[..., :1]


def count(t, x, mu, fired, u):
    return torch.cat([x[..., :-1], x[..., -1:] + fired], -1)


def start(*row, size=10000, dtype=F64):
    return torch.tensor(row, dtype=dtype).repeat(size, 1)


def solve(model, event, x0, **options):
    return mv.solve(mv.WithEvents(mv.Euler(model), event), x0, **{"t1": 1, "steps": 4} | options)


@pytest.fixture
def absorbed(equation):
    return equation(diffusion=lambda t, x, mu: (x[..., :1] > 0).to(x), constant_coordinates=1)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    ("barrier", "is_alive", "level"),
    [
        (0, torch.gt, lambda x: x),
        (100, torch.ge, lambda x: x - 100),
        (100, torch.gt, lambda x: (x / 100).log()),
    ],
)
def test_each_particle_is_absorbed_once_and_on_the_level(barrier, is_alive, level, dtype, equation):
    model = equation(
        diffusion=lambda t, x, mu: is_alive(x[..., :1], barrier).to(x), constant_coordinates=1
    )
    event = mv.Crossing(lambda t, x, mu: level(x[..., :1]), count)
    x, firings = solve(model, event, start(barrier + 0.7, 0, dtype=dtype)).final.T
    assert firings.equal((x <= barrier).to(dtype))
    assert firings.mean().item() == pytest.approx(CHANCE, abs=0.02)
    assert x.min().item() == pytest.approx(barrier, abs=1e-3)
    assert x.mean().item() == pytest.approx(barrier + 0.7, abs=0.03)  # It is a martingale.


@pytest.mark.parametrize("flagged", [False, True])
def test_a_cascade_counts_each_default_once(flagged, equation):
    def diffusion(t, x, mu):
        return (x[..., 1:] == 0 if flagged else x[..., :1] > 0).to(x)

    def default(t, x, mu, fired, u):
        return torch.cat([x[..., :1] - 0.3 * mu.where(fired).mass, x[..., 1:] + fired], -1)

    model = equation(diffusion=diffusion, constant_coordinates=1)
    x, firings = solve(model, mv.Crossing(position, default), start(0.7, 0), steps=8).final.T
    assert firings.equal((x <= 0).double()) and firings.mean() > CHANCE


def test_absorption_on_a_circle_in_the_plane_under_matrix_noise(equation):
    def level(t, x, mu):
        return 1 - x[..., :2].norm(dim=-1, keepdim=True)

    def diffusion(t, x, mu):
        return (level(t, x, mu) > 0)[..., None] * x.new_tensor([[0.6, 0.8], [-0.8, 0.6]])

    model = equation(diffusion=diffusion, noise="general", constant_coordinates=1)
    final = solve(model, mv.Crossing(level, count), start(0.5, 0, 0, size=2000), steps=16).final
    radius, firings = final[:, :2].norm(dim=-1), final[:, 2]
    assert firings.equal((radius >= 1).double()) and radius.max() < 1 + 1e-6


def test_a_system_that_stops_with_its_mean_fires_once(equation):
    def level(t, x, mu):
        return mu.mean()[..., :1]

    model = equation(diffusion=lambda *at: 2 * (level(*at) > 0).double(), constant_coordinates=1)
    final = solve(model, mv.Crossing(level, count), start(0.7, 0, size=16000).view(-1, 4, 2)).final
    mean, firings = final.mean(1).T
    assert firings.equal((mean <= 0).double())
    assert firings.mean().item() == pytest.approx(CHANCE, abs=0.03)


def test_absorption_holds_in_saves_windows_and_recomputed_steps(absorbed):
    event, x0 = mv.Crossing(position, count), start(0.7, 0, size=500)
    whole = solve(absorbed, event, x0, save_at=[0.3, 1])
    assert whole.xs[..., 1].equal((whole.xs[..., 0] <= 0).double())
    half = solve(absorbed, event, x0, t1=0.5, steps=2)
    assert_close(solve(absorbed, event, half, steps=2).final, whole.final)
    with (
        pytest.warns(mv.AccuracyWarning, match="diffusion that jumps"),
        pytest.warns(mv.AccuracyWarning, match="misses the timing"),
    ):
        again = solve(absorbed, event, x0.requires_grad_(), recompute=True).final
    assert again.equal(whole.final)
    assert torch.autograd.grad(again.sum(), x0)[0].isfinite().all()


@pytest.mark.parametrize(
    "reset", [lambda x: x + 1, lambda x: 0 * x + 0.05, lambda x: x.abs() / 2 + 0.01]
)
def test_a_reset_gets_the_end_of_the_step_although_the_noise_ends_below(reset, absorbed, equation):
    noted = []

    def effect(t, x, mu, fired, u):
        noted.append(int(fired.sum()))
        return torch.cat(
            [torch.where(fired, reset(x[..., :1]), x[..., :1]), x[..., 1:] + fired], -1
        )

    event, x0 = mv.Crossing(position, effect), start(0.1, 0, size=200)
    free = equation(diffusion=lambda t, x, mu: 1.0, constant_coordinates=1)
    expected = solve(free, event, x0, t1=0.1).final
    noted.clear()
    assert solve(absorbed, event, x0, t1=0.1).final.equal(expected)
    assert sum(noted) == expected[:, 1].sum() > 100


def test_a_level_that_is_clamped_at_zero_absorbs_too(absorbed):
    event = mv.Crossing(lambda t, x, mu: x[..., :1].relu(), count)
    x, firings = solve(absorbed, event, start(0.7, 0)).final.T
    assert firings.equal((x <= 0).double())
    assert firings.mean().item() == pytest.approx(CHANCE, abs=0.02)


def test_a_particle_is_absorbed_at_only_one_of_two_barriers(equation):
    model = equation(
        diffusion=lambda t, x, mu: ((x[..., :1] > 0) & (x[..., :1] < 1)).to(x),
        constant_coordinates=1,
    )
    ends = mv.Crossing(position, count), mv.Crossing(lambda *at: 1 - position(*at), count)
    stepper = mv.WithEvents(mv.Euler(model), *ends)
    x, firings = mv.solve(stepper, start(0.3, 0, size=2000), t1=1, steps=4).final.T
    assert firings.equal(((x <= 0) | (x >= 1)).double())


def test_a_level_on_the_way_to_absorption_fires_too(equation):
    def note_absorption(t, x, mu, fired, u):
        return x + fired * x.new_tensor([0, 1, 0])

    model = equation(diffusion=lambda t, x, mu: (x[..., :1] > 0).to(x), constant_coordinates=2)
    on_the_way = mv.Crossing(
        lambda t, x, mu: x[..., :1] - 0.1,
        lambda t, x, mu, fired, u: torch.cat([x[..., :2], x[..., 2:].maximum(fired)], -1),
    )
    stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(position, note_absorption), on_the_way)
    _, absorbed, passed = mv.solve(stepper, start(0.7, 0, 0, size=500), t1=1, steps=4).final.T
    assert absorbed.any() and (passed >= absorbed).all()


def test_a_particle_whose_common_noise_goes_on_is_not_stopped(equation):
    model = equation(
        diffusion=lambda t, x, mu: (x > 0).to(x),
        common=lambda t, x, mu: x.new_ones(1, 1, 1),
    )
    event, x0 = mv.Crossing(position, lambda t, x, mu, fired, u: x), start(0.1, size=200)
    assert solve(model, event, x0).final.equal(mv.solve(mv.Euler(model), x0, t1=1, steps=4).final)


@pytest.mark.parametrize(
    "is_late",
    [lambda t, mu: t > 0.49, lambda t, mu: mu.mean()[..., 1:2] > 0.49],
    ids=["time", "measure"],
)
@pytest.mark.parametrize(("early", "late"), [(-5.0, -0.2), (-0.001, -20.0)])
def test_a_barrier_that_jumps_carries_no_particle_along(is_late, early, late, equation):
    """The coordinates are a stopped Brownian motion, whose mean is 0, a clock and a flag."""
    model = equation(
        drift=lambda t, x, mu: x.new_tensor([0.0, 1.0]),
        diffusion=lambda t, x, mu: (x[..., 2:] == 0) * x.new_tensor([1.0, 0.0]),
        constant_coordinates=1,
    )

    def level(t, x, mu):
        return x[..., :1] - torch.where(is_late(t, mu), late, early)

    def flag(t, x, mu, fired, u):
        return torch.cat([x[..., :2], x[..., 2:].maximum(fired.to(x))], -1)

    t0 = 0.45 if late < early else 0.0  # The jump away comes while the particles are still near.
    x0 = start(0, t0, 0)
    final = solve(model, mv.Crossing(level, flag), x0, t0=t0, t1=t0 + 1, steps=20).final
    assert final[:, 2].any()
    assert final[:, 0].mean().abs() < 0.04
