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


def test_a_kink_at_the_start_or_a_corner_gets_none(brownian):
    solve(brownian, lambda t, x, mu: 1 - x.abs(), keep)
    solve(brownian, lambda t, x, mu: 0.7 + x.amin(-1, True), keep, torch.zeros(4000, 2), t1=0.5)


def test_a_kink_at_the_start_of_a_single_step_gets_a_warning(brownian):
    with pytest.warns(mv.AccuracyWarning, match="far from linear"):
        solve(brownian, lambda t, x, mu: 1 - x.abs(), keep, steps=1)


def test_a_level_on_a_position_that_diffuses_within_a_step_gets_a_warning():
    class Damped(mv.KineticSDE):
        friction, temperature = 100.0, 50.0

        def force(self, t, x, mu):
            return 0.0

    def run(t1):
        event = mv.Crossing(lambda t, x, mu: 1e-3 - x[..., :1], keep)
        stepper = mv.WithEvents(mv.ImplicitEuler(Damped()), event)
        mv.solve(stepper, torch.zeros(20, 2), t1=t1, steps=2)

    with pytest.warns(mv.AccuracyWarning, match="level on a position"):
        run(0.1)
    run(0.02)


def one(x):
    return torch.ones_like(x)


def alive(x):
    return (x > 0).to(x)


def count_defaults(equation, drift, diffusion, note=torch.add, fall=0, put=None, bridge=True):
    def effect(t, x, mu, fired, u):
        distance = x[..., :1] if put is None else torch.where(fired, put, x[..., :1])
        return torch.cat([distance, note(x[..., 1:], fired.to(x))], -1)

    model = equation(
        lambda t, x, mu: drift(x[..., :1] + fall * t),
        lambda t, x, mu: diffusion(x[..., :1] + fall * t),
        constant_coordinates=1,
    )
    event = mv.Crossing(lambda t, x, mu: x[..., :1] + fall * t, effect, bridge=bridge)
    x0 = torch.tensor([0.5, 0]).repeat(100, 1)
    return mv.solve(mv.WithEvents(mv.Euler(model), event), x0, t1=1, steps=8).final[:, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"drift": torch.zeros_like, "diffusion": one},
        {"drift": torch.zeros_like, "diffusion": one, "bridge": False},
        {"drift": torch.zeros_like, "diffusion": one, "put": 0},
        {"drift": one, "diffusion": alive},
        {"drift": torch.zeros_like, "diffusion": alive, "fall": 0.5},
    ],
)
def test_counting_particles_that_come_back_gets_a_warning(options, equation):
    with pytest.warns(RuntimeWarning, match="cross again and again"):
        assert count_defaults(equation, **options).max() > 1
    count_defaults(equation, note=torch.maximum, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"drift": alive, "diffusion": alive},
        {"drift": lambda x: -one(x), "diffusion": alive, "put": 0},
        {"drift": one, "diffusion": one, "put": -100},
    ],
)
def test_counting_particles_that_stay_away_gets_none(options, equation):
    assert count_defaults(equation, **options).max() == 1


def test_counting_particles_whose_flag_ends_their_noise_gets_none(equation):
    def effect(t, x, mu, fired, u):
        return torch.cat([x[..., :1], x[..., 1:] + fired], -1)

    model = equation(
        lambda t, x, mu: 1.0, lambda t, x, mu: (x[..., 1:] == 0).to(x), constant_coordinates=1
    )
    final = solve(model, lambda t, x, mu: 0.5 + x[..., :1], effect, torch.zeros(100, 2)).final
    assert final[:, 1].max() == 1


def test_an_absorbing_effect_that_prints_gets_a_warning(equation):
    def effect(t, x, mu, fired, u):
        print(int(fired.sum()))
        return x

    model = equation(diffusion=lambda t, x, mu: alive(1 - x))
    with pytest.warns(RuntimeWarning, match="appears twice"):
        solve(model, lambda t, x, mu: 1 - x, effect)


def test_counting_the_turns_on_a_circle_gets_none(equation):
    def effect(t, x, mu, fired, u):
        return torch.cat([x[..., :1], x[..., 1:] + fired], -1)

    model = equation(lambda t, x, mu: 1.0, lambda t, x, mu: 1e-3, constant_coordinates=1)
    circle = mv.Constrained(mv.Euler(model), mv.Circle(0, 1))
    stepper = mv.WithEvents(circle, mv.Crossing(lambda t, x, mu: 1 - x[..., :1], effect))
    final = mv.solve(stepper, torch.tensor([0.4, 0]).repeat(10, 1), t1=2, steps=8).final
    assert final[:, 1].tolist() == [2] * 10
