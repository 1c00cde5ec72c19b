"""Levels and resets that make a crossing miss its events."""

import pytest
import torch

import torchmv as mv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def reset(t, x, mu, fired, u):
    return torch.where(fired, 0, x)


def keep(t, x, mu, fired, u):
    return x


def solve(model, level, effect=reset, x0=None, **options):
    stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(level, effect))
    x0 = torch.zeros(500, 1) if x0 is None else x0
    return mv.solve(stepper, x0, **{"t1": 2, "steps": 8} | options)


@pytest.fixture
def rising(equation):
    return equation(lambda t, x, mu: 1.0)


@pytest.fixture
def brownian(equation):
    return equation(diffusion=lambda t, x, mu: 1.0)


def test_a_condition_is_refused_with_the_level_to_write(rising):
    with pytest.raises(TypeError, match="signed distance"):
        solve(rising, lambda t, x, mu: x > 1)


@pytest.mark.parametrize("highest", [0.0, 1.5])
def test_a_condition_as_a_number_gets_a_warning(highest, rising):
    x0 = torch.linspace(0, highest, 9).unsqueeze(-1)
    with pytest.warns(RuntimeWarning, match="from 0 to 1"):
        solve(rising, lambda t, x, mu: (x > 1).to(x), x0=x0)


def test_a_condition_that_holds_before_the_event_serves_without_noise(rising):
    assert solve(rising, lambda t, x, mu: (x < 1.5).to(x)).final.unique().tolist() == [0.5]


def test_a_level_that_is_never_positive_gets_a_warning(rising):
    with pytest.warns(RuntimeWarning, match="never positive"):
        solve(rising, lambda t, x, mu: -1 - x)
    solve(rising, lambda t, x, mu: x - 1)  # It becomes positive on the way.
    sunk = solve(rising, lambda t, x, mu: 0.1 - x, keep)
    solve(rising, lambda t, x, mu: 0.1 - x, keep, x0=sunk, t1=3)


def test_a_reset_that_is_too_short_for_all_gets_a_warning(rising, equation):
    def drop(t, x, mu, fired, u):
        return x - 0.1 * fired

    with pytest.warns(RuntimeWarning, match="leaves all of them below zero"):
        solve(rising, lambda t, x, mu: 0.1 - x, drop)
    solve(rising, lambda t, x, mu: 0.1 - x, lambda t, x, mu, fired, u: x.clamp(max=0.1))
    solve(equation(lambda t, x, mu: (x < 0.1).to(x)), lambda t, x, mu: 0.1 - x, drop)


@pytest.mark.parametrize(
    "level",
    [
        lambda x: (20 * (1 - x)).tanh(),
        lambda x: (1 - x).clamp(max=0.05),
        lambda x: (x < 1).to(x),
        lambda x: 1 - x.detach(),
    ],
)
def test_a_level_whose_gradient_misleads_the_bridge_gets_a_warning(level, brownian):
    with pytest.warns(mv.AccuracyWarning, match="far from linear"):
        solve(brownian, lambda t, x, mu: level(x))


@pytest.mark.parametrize(
    "level",
    [
        lambda t, x, mu: 1 - x.square(),
        lambda t, x, mu: 1 - x.abs(),
        lambda t, x, mu: torch.where(t > 0.25, 0.5 - x, 1),
    ],
)
def test_a_curved_or_sudden_level_gets_none(level, brownian):
    assert solve(brownian, level, keep, t1=0.5, steps=16).final.std() > 0.5


def test_a_level_that_reads_a_noisy_past_gets_a_warning(brownian):
    with pytest.warns(mv.AccuracyWarning, match=r"reads mu\.past"):
        solve(brownian, lambda t, x, mu: 1 - x + mu.past(0.5).atoms, keep, delay=0.5)
    solve(brownian, lambda t, x, mu: 1 - x + mu.past(0.5).mean(), keep, delay=0.5)


def test_noise_through_mu_without_a_seed_gets_a_warning(brownian):
    path = mv.SampledPath(torch.full((8, 2, 1), 0.1))
    with pytest.warns(mv.AccuracyWarning, match="have no seed"):
        solve(brownian, lambda t, x, mu: 9 - mu.mean(), x0=torch.zeros(2, 1), noise=path)


def test_a_level_on_a_share_gets_a_warning_unless_the_share_only_grows(brownian, equation):
    def level(t, x, mu):
        return 0.3 - mu.where(lambda y: y > 0.5).mass

    with pytest.warns(mv.AccuracyWarning, match="far from linear"):
        solve(brownian, level, keep, x0=torch.zeros(20, 10, 1))
    solve(
        equation(diffusion=lambda t, x, mu: (x <= 0.5).to(x)), level, keep, torch.zeros(20, 10, 1)
    )


def test_counting_particles_whose_noise_goes_on_gets_a_warning(equation):
    def run(note):
        def effect(t, x, mu, fired, u):
            return torch.cat([x[..., :1], note(x[..., 1:], fired.to(x))], -1)

        model = equation(diffusion=lambda t, x, mu: 1.0, constant_coordinates=1)
        solve(model, lambda t, x, mu: 1 - x[..., :1], effect, torch.zeros(100, 2))

    with pytest.warns(RuntimeWarning, match="cross again and again"):
        run(torch.add)
    run(torch.maximum)
