"""The bridge where the level is no plain Brownian motion of one particle."""

import math

import pytest
import torch
from scipy.stats import gamma, norm

import torchmv as mv

F64 = torch.float64
CHANCE = 2 * norm.cdf(-0.7)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def flag(t, x, mu, fired, u):
    return torch.cat([x[..., :-1], torch.where(fired, 1, x[..., -1:])], -1)


def first(x):
    return x[..., :1]


def fired(stepper, level, *shape, at=0.0, **options):
    x0 = torch.tensor([at, 0], dtype=F64).repeat(*shape, 1)
    stepper = mv.WithEvents(stepper, mv.Crossing(level, flag))
    run = mv.solve(stepper, x0, **({} if "times" in options else {"t1": 1, "steps": 1}) | options)
    return (run.final if run.xs is None else run.xs[0])[..., -1]


def assert_chance(flags, chance):
    error = math.sqrt(chance * (1 - chance) / flags.numel())
    assert flags.mean().item() == pytest.approx(chance, abs=4 * error)


@pytest.fixture
def brownian(equation):
    return mv.Euler(equation(diffusion=lambda t, x, mu: 1.0, constant_coordinates=1))


def barrier(t, x, mu):
    return 0.7 - first(x)


def test_uneven_steps_stretch_the_fine_increments(brownian):
    options = {"times": [0, 0.991, 0.994, 0.995, 0.997, 0.999, 1], "noise": mv.BrownianPath(0, 24)}
    assert_chance(fired(brownian, barrier, 20000, **options), CHANCE)


def test_a_save_within_a_fine_step_takes_that_part_of_the_bridge(brownian):
    assert_chance(fired(brownian, barrier, 5000, save_at=[0.3]), 2 * norm.cdf(-0.7 / 0.3**0.5))


def test_each_uneven_step_has_the_jumps_of_its_own_length(equation):
    jumps = mv.Poisson(2.0, lambda t, x, mu, fired, u: x + fired, bound=2.0)
    stepper = mv.WithEvents(mv.Euler(equation()), jumps)
    final = mv.solve(stepper, torch.zeros(2000, 1), times=[0, 0.02, 1]).final
    assert final.mean().item() == pytest.approx(2, abs=0.13)


@pytest.mark.parametrize(("size", "resolution"), [(4, 1), (4, 3), (50, 1)])
def test_a_level_on_the_mean_fires_for_all_at_once(size, resolution, brownian):
    def level(t, x, mu):
        return 0.7 - size**0.5 * first(mu.mean())

    flags = fired(brownian, level, 3000, size, noise=mv.BrownianPath(0, resolution))
    assert flags.amin(-1).equal(flags.amax(-1))
    assert_chance(flags[:, 0], CHANCE)


def test_a_weighted_mean_under_own_and_common_noise(equation):
    weights = torch.tensor([[0.7], [0.1], [0.2]], dtype=F64)
    model = equation(
        diffusion=lambda t, x, mu: 1.0,
        common=lambda t, x, mu: x.new_full((1, 1, 1, 1), 0.46**0.5),
        constant_coordinates=1,
    )

    def level(t, x, mu):
        return 0.7 - first(mu.weighted(weights.log()).mean())

    flags = fired(mv.Euler(model), level, 10000, 3)
    assert flags.amin(-1).equal(flags.amax(-1))
    assert_chance(flags[:, 0], CHANCE)


@pytest.mark.parametrize("size", [2, 5])
def test_a_particle_is_part_of_the_mean_from_which_it_deviates(size, brownian):
    def level(t, x, mu):
        return 0.7 - first(x - mu.mean()) / (1 - 1 / size) ** 0.5

    assert_chance(fired(brownian, level, 10000, size)[:, 0], CHANCE)


def test_partners_in_a_network_share_their_level(brownian):
    size = 8192
    rows = torch.arange(size)
    edges = torch.stack([rows, rows.roll(size // 2)])
    weights = torch.sparse_coo_tensor(edges, torch.ones(size), check_invariants=True)
    total = mv.Network(lambda x, y: first(x + y) / 2**0.5, weights)
    flags = fired(brownian, lambda t, x, mu: 0.7 - mu.interact(total, x), size).view(2, -1)
    assert flags[0].equal(flags[1])
    assert_chance(flags[0], CHANCE)


def test_a_level_that_reads_only_constants_through_mu_keeps_its_draws(brownian):
    expected = fired(brownian, barrier, 500, steps=2)
    found = fired(brownian, lambda *at: barrier(*at) + 0 * at[2].mean()[..., 1:], 500, steps=2)
    assert found.equal(expected)


@pytest.fixture
def stiff(equation):
    """Its stationary law has the standard deviation 0.022."""
    return equation(lambda t, x, mu: -1000 * first(x), lambda t, x, mu: 1.0, constant_coordinates=1)


@pytest.mark.parametrize("level", [lambda x, mu: 0.16 - x, lambda x, mu: 0.08 - first(mu.mean())])
def test_a_stiff_drift_keeps_the_level_from_zero(level, stiff):
    flags = fired(
        mv.ImplicitEuler(stiff), lambda t, x, mu: level(first(x), mu), 100, 4, t1=0.2, steps=4
    )
    assert not flags.any()


@pytest.mark.parametrize("scheme", [mv.ImplicitEuler, mv.SplitStep])
def test_a_crossing_against_a_stiff_drift_gets_a_warning(scheme, stiff):
    with pytest.warns(mv.AccuracyWarning, match="stiff drift"):
        fired(scheme(stiff), lambda t, x, mu: 0.07 - first(x), 200, t1=0.05, steps=5)


def test_the_chance_against_a_stiff_drift_is_near_that_of_short_steps(stiff):
    with pytest.warns(mv.AccuracyWarning, match="stiff drift"):
        flags = fired(
            mv.ImplicitEuler(stiff), lambda t, x, mu: 0.08 - first(x), 5000, t1=0.1, steps=2
        )
    assert flags.mean().item() == pytest.approx(0.19, abs=0.04)  # From the mean time of passage.


def test_a_mild_drift_leaves_an_implicit_scheme_its_draws(equation, brownian):
    implicit = mv.ImplicitEuler(brownian.model)
    assert fired(implicit, barrier, 500, steps=4).equal(fired(brownian, barrier, 500, steps=4))


@pytest.mark.parametrize(
    ("drift", "diffusion"),
    [(lambda x: 2 * x, lambda x: 0.9 * x), (lambda x: 3.0, lambda x: 2 * x.clamp(min=0).sqrt())],
)
def test_the_bridge_does_not_reach_a_zero_that_vanishing_noise_cannot(drift, diffusion, equation):
    model = equation(
        lambda t, x, mu: drift(first(x)),
        lambda t, x, mu: diffusion(first(x)),
        constant_coordinates=1,
    )
    flags = fired(mv.Euler(model), lambda t, x, mu: first(x), 5000, at=0.1)
    x0 = torch.tensor([0.1, 0], dtype=F64).repeat(5000, 1)
    ends = mv.solve(mv.Euler(model), x0, t1=1, steps=1).final[:, 0]
    assert flags.equal((ends <= 0).double())


def test_a_square_root_diffusion_without_drift_reaches_zero(equation):
    model = equation(
        diffusion=lambda t, x, mu: first(x).clamp(min=0).sqrt(), constant_coordinates=1
    )
    flags = fired(mv.Euler(model), lambda t, x, mu: first(x), 4000, at=0.5, steps=32)
    assert flags.mean().item() == pytest.approx(gamma.sf(1, 1), abs=0.04)


def test_a_level_that_flattens_has_the_chance_of_its_zero(brownian):
    flags = fired(brownian, lambda t, x, mu: 1 + first(x).square(), 2000, at=1.0)
    assert not flags.any()
    with pytest.warns(mv.AccuracyWarning, match="far from linear"):
        flags = fired(brownian, lambda t, x, mu: (-first(x)).exp() - math.exp(-2), 10000)
    assert_chance(flags, 2 * norm.cdf(-2))


def test_thinning_leaves_a_flat_level_the_whole_chance_of_its_zero(brownian):
    with pytest.warns(mv.AccuracyWarning, match="far from linear"):
        flags = fired(
            brownian, lambda t, x, mu: (0.45 - first(x)).maximum(0.2 - first(x) / 4), 20000
        )
    assert_chance(flags, 2 * norm.cdf(-0.8))


def test_a_moving_barrier(brownian):
    flags = fired(brownian, lambda t, x, mu: 0.7 + t.item() - first(x), 20000)
    assert_chance(flags, norm.cdf(-1.7) + math.exp(-1.4) * norm.cdf(0.3))


@pytest.mark.parametrize(
    "wall", [mv.Box(-math.inf, 0.7, reflect=True), lambda x: 0.7 - (0.7 - x).abs()]
)
def test_a_level_on_a_reflecting_wall_is_reached_and_one_behind_it_is_not(wall, brownian):
    stepper = mv.Constrained(brownian, wall)
    assert_chance(fired(stepper, barrier, 10000), CHANCE)
    assert not fired(stepper, lambda t, x, mu: 0.8 - first(x), 1000).any()


def test_a_level_just_before_the_end_of_a_circle(brownian):
    assert_chance(fired(mv.Constrained(brownian, mv.Circle(-9, 0.71)), barrier, 10000), CHANCE)


def test_a_sphere_is_no_wall(equation):
    model = equation(diffusion=lambda t, x, mu: 1.0, constant_coordinates=1)
    sphere = mv.Constrained(mv.Euler(model), lambda x: x / x.norm(dim=-1, keepdim=True))
    stepper = mv.WithEvents(sphere, mv.Crossing(lambda t, x, mu: 0.07 - first(x), flag))
    final = mv.solve(stepper, torch.tensor([0.0, 1, 0]).repeat(5000, 1), t1=0.01, steps=1).final
    assert_chance(final[:, 2], CHANCE)


@pytest.mark.parametrize(("height", "expected"), [(0.9, 1), (1.0, 1), (1.1, 0)])
def test_a_level_on_a_position_fires_if_it_lies_before_the_wall_that_turns_it(height, expected):
    class Flying(mv.KineticSDE):
        friction, temperature, constant_coordinates = 0.0, 0.0, 1

        def force(self, t, x, mu):
            return 0.0

    walled = mv.Constrained(mv.BAOAB(Flying()), mv.Box(0, 1, [0], reflect=True))
    stepper = mv.WithEvents(walled, mv.Crossing(lambda t, x, mu: height - first(x), flag))
    x = torch.tensor([[0.5, 0.8, 0]], dtype=F64)
    assert stepper(0.0, x, mv.Increment(1.0, torch.zeros(1, 2, dtype=F64)))[0, 2] == expected


def test_a_median_moves_less_than_the_particle_that_holds_it(brownian):
    x = torch.tensor(norm.ppf((torch.arange(101) + 0.5) / 101)).expand(300, -1)
    steps = torch.randn(64, *x.shape, generator=torch.Generator().manual_seed(0)) / 16
    highest = (x + steps.cumsum(0)).median(-1).values.amax(0)
    event = mv.Crossing(lambda t, x, mu: 0.15 - first(mu.quantile(0.5)), flag)
    x0 = torch.stack([x, torch.zeros_like(x)], -1)
    final = mv.solve(mv.WithEvents(brownian, event), x0, t1=0.25, steps=2).final
    assert_chance(final[:, 0, 1], (highest >= 0.15).double().mean().item())
