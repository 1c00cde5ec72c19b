"""Crossings at walls and seams, and times that an effect stores."""

import math

import pytest
import torch

import torchmv as mv

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::torchmv.AccuracyWarning")
either_bridge = pytest.mark.parametrize("bridge", [True, False])


def inside(scheme, domain, event):
    return mv.WithEvents(mv.Constrained(scheme, domain), event)


def outside(scheme, domain, event):
    return mv.Constrained(mv.WithEvents(scheme, event), domain)


either_order = pytest.mark.parametrize("wrap", [inside, outside])


def count(t, x, mu, fired, u):
    return torch.cat([x[..., :-1], x[..., -1:] + fired], -1)


def flag(t, x, mu, fired, u):
    return torch.cat([x[..., :-1], x[..., -1:].where(~fired, 1)], -1)


def reset_to(value):
    def effect(t, x, mu, fired, u):
        return torch.cat([x[..., :1].where(~fired, value), x[..., 1:] + fired], -1)

    return effect


def notes(stepper, at, t1, steps, dtype=F64):
    x0 = torch.tensor([at, 0], dtype=dtype).repeat(50, 1)
    return mv.solve(stepper, x0, t1=t1, steps=steps).final[:, -1]


@pytest.fixture
def scheme(equation):
    def make(drift, diffusion):
        noise = lambda t, x, mu: diffusion(x[..., :1])  # noqa: E731
        return mv.Euler(equation(lambda t, x, mu: drift, noise, constant_coordinates=1))

    return make


@either_order
@either_bridge
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_theta_neuron_spikes_once_a_turn(wrap, bridge, dtype, scheme):
    neuron = scheme(2.0, lambda x: 0.1 * (1 + x.cos()))
    spike = mv.Crossing(lambda t, x, mu: math.pi - x[..., :1], count, bridge=bridge)
    assert (notes(wrap(neuron, mv.Circle(), spike), 0, 2 * math.pi, 25, dtype) == 2).all()


@either_order
@either_bridge
@pytest.mark.parametrize(
    "wall", [mv.Positive(), mv.Positive(reflect=True), mv.Box(0, 9), mv.Box(0, 9, reflect=True)]
)
def test_a_drift_carries_particles_to_a_wall_without_noise(wrap, bridge, wall, scheme):
    ruin = mv.Crossing(lambda t, x, mu: x[..., :1], flag, bridge=bridge)
    assert notes(wrap(scheme(-1.0, lambda x: 0.3 * x), wall, ruin), 0.5, 1.2, 8).all()


@pytest.mark.parametrize("domain", [mv.Box(0, 1), mv.Box(0, 1, reflect=True), mv.Circle(0, 1)])
@pytest.mark.parametrize(("height", "expected"), [(0.99, 1), (1.0, 1), (1.01, 0)])
def test_a_level_without_a_slope_fires_unless_it_is_behind_the_wall(
    domain, height, expected, scheme
):
    event = mv.Crossing(lambda t, x, mu: (x[..., :1] < height).to(x), flag, bridge=False)
    assert (notes(inside(scheme(1.0, lambda x: 0.0), domain, event), 0.6, 0.7, 1) == expected).all()


@either_bridge
@pytest.mark.parametrize(("height", "expected"), [(1.0, 1), (1.1, 0)])
def test_a_flying_particle_fires_at_the_wall_that_turns_it(bridge, height, expected):
    class Flying(mv.KineticSDE):
        friction, temperature, constant_coordinates = 0.0, 0.0, 1

        def force(self, t, x, mu):
            return 0.0

    event = mv.Crossing(lambda t, x, mu: height - x[..., :1], count, bridge=bridge)
    stepper = inside(mv.BAOAB(Flying()), mv.Box(0, 1, [0], reflect=True), event)
    final = mv.solve(stepper, torch.tensor([[0.5, 0.8, 0]], dtype=F64), t1=2, steps=2).final
    assert final[0, 2] == expected


def laps(wrap, scheme, effect, bridge=True):
    event = mv.Crossing(lambda t, x, mu: 1 - x[..., :1], effect, bridge=bridge)
    return notes(wrap(scheme(2.0, lambda x: 0.3), mv.Circle(0, 1), event), 0.8, 0.18, 12)


@either_order
@either_bridge
@pytest.mark.parametrize("effect", [reset_to(0.0), count])
def test_counting_particles_left_on_a_noisy_seam_gets_a_warning(wrap, bridge, effect, scheme):
    with pytest.warns(RuntimeWarning, match="cross again") as caught:
        laps(wrap, scheme, effect, bridge)
    assert any("on the seam" in str(each.message) for each in caught)


@either_order
@pytest.mark.parametrize("effect", [reset_to(0.2), flag])
def test_a_reset_away_from_the_seam_or_a_flag_gets_none(wrap, effect, scheme):
    assert laps(wrap, scheme, effect).max() == 1


START = 1.7e9


def stamped(scheme, kind, stamp, dtype=torch.float32, at=0.0):
    def effect(t, x, mu, fired, u):
        return torch.cat([x[..., :1], torch.where(fired, stamp(t), x[..., 1:])], -1)

    crossing = mv.Crossing(lambda t, x, mu: 9 - x[..., :1], effect)
    event = crossing if kind is mv.Crossing else mv.Poisson(1.0, effect, bound=1.0)
    stepper = mv.WithEvents(scheme(1.0, lambda x: 0.0), event)
    x0 = torch.tensor([[0, at]], dtype=dtype)
    return mv.solve(stepper, x0, t0=START, t1=START + 12, steps=6).final[0, 1].item()


@pytest.mark.parametrize("kind", [mv.Crossing, mv.Poisson])
@pytest.mark.parametrize(("wait", "at"), [(0, 0.0), (0, START), (3600, 0.0)])
def test_a_time_that_float32_rounds_by_steps_gets_a_warning(kind, wait, at, scheme):
    with pytest.warns(mv.AccuracyWarning, match="t - t0, or use float64"):
        stamped(scheme, kind, lambda t: t + wait, at=at)


def test_a_time_that_fits_or_another_large_number_gets_none(scheme):
    assert stamped(scheme, mv.Crossing, lambda t: t - START) == 10
    assert stamped(scheme, mv.Crossing, lambda t: t, F64) == START + 10
    assert stamped(scheme, mv.Crossing, lambda t: START) == START
