import math
from statistics import fmean

import pytest
import torch

import torchmv as mv
from torchmv.studies.mlmc_estimate import Level


class Linear(mv.McKeanVlasovSDE):
    def drift(self, t, x, mu):
        return mu.mean() / 2 - x

    def diffusion(self, t, x, mu):
        return 1.0


VARIANCE = (1 - math.exp(-2)) / 2
EULER = mv.Euler(Linear())
COARSE = {"t1": 1.0, "particles": 4, "steps": 4}


def variance(mu):
    return mu.var()


def discrete_variance(particles, steps):
    """The expected empirical variance under Euler's scheme."""
    return (1 - 1 / particles) * sum((1 - 1 / steps) ** (2 * k) for k in range(steps)) / steps


def test_the_true_error_over_50_seeds_is_the_requested_one():
    results = [mv.mlmc(EULER, 1.0, variance, **COARSE, rmse=0.01, seed=seed) for seed in range(50)]
    true = math.sqrt(fmean((result.estimate - VARIANCE) ** 2 for result in results))
    assert 0.005 < true <= 0.012
    assert all(result.converged and result.error <= 0.01 for result in results)
    assert abs(discrete_variance(4, 4) - VARIANCE) > 0.04


def test_each_level_estimates_its_exact_correction():
    result = mv.mlmc(EULER, 1.0, variance, **COARSE, rmse=1.5e-3)
    assert len(result.levels) > 3
    below = 0.0
    for k, level in enumerate(result.levels):
        assert (level.particles, level.steps) == (4 << k, 4 << k)
        exact = discrete_variance(level.particles, level.steps)
        assert abs(level.mean - (exact - below)) < 4 * math.sqrt(level.variance / level.samples)
        below = exact
    # Without the antithetic halves or the shared path, variances would only halve.
    assert result.levels[1].variance > 12 * result.levels[3].variance
    assert result.cost == sum(row["cost"] for row in result.table())


def test_a_distribution_and_a_point_as_initial_law():
    law = torch.distributions.Normal(0.0, 2.0)
    spread = mv.mlmc(EULER, law, variance, **COARSE, rmse=0.02)
    assert spread.estimate == pytest.approx(VARIANCE + 4 * math.exp(-2), abs=0.06)
    second = mv.mlmc(EULER, [1.0, 3.0], lambda mu: mu.mean()[..., 1], **COARSE, rmse=0.02)
    assert second.estimate == pytest.approx(3 * math.exp(-0.5), abs=0.06)


def test_with_the_lions_term_and_common_noise():
    class Shared(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return 0.0

        def diffusion(self, t, x, mu):
            return mu.mean()

        def common_diffusion(self, t, x, mu):
            return mu.mean().unsqueeze(-1) / 2

    result = mv.mlmc(mv.Milstein(Shared()), 1.0, variance, **COARSE, rmse=0.03)
    assert result.estimate == pytest.approx(4 * math.expm1(0.25), abs=0.09)


def test_a_budget_that_ends_is_reported_and_kept():
    with pytest.warns(RuntimeWarning, match="budget ended"):
        result = mv.mlmc(EULER, 1.0, variance, **COARSE, rmse=1e-6, budget=1e6)
    assert not result.converged
    assert 0.5e6 < result.cost <= 1e6
    assert abs(result.estimate - VARIANCE) < 3 * result.error < 0.03
    assert "budget ended" in str(result)


def test_an_event_that_never_occurred_is_reported():
    with pytest.warns(RuntimeWarning, match="rare event"):
        mv.mlmc(EULER, 1.0, lambda mu: mu.expect(lambda y: (y > 9).double()), **COARSE, rmse=0.01)


def test_pooled_statistics_are_those_of_all_samples():
    samples = 1e6 + torch.randn(
        2, 10, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    level = Level(0, 1, 1)
    for batch in samples.split([1, 6, 3], -1):
        mean = batch.mean(-1)
        squares = (batch - mean[:, None]).square().sum(-1)
        level = level.including(batch.shape[-1], torch.stack([mean, squares], -1))
    assert [level.mean, level.fine_mean] == pytest.approx(samples.mean(-1).tolist(), rel=1e-14)
    assert [level.variance, level.fine_variance] == pytest.approx(samples.var(-1).tolist())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rmse": 0.0}, "rmse"),
        ({"budget": 10}, "budget must cover"),
        ({"steps": 0}, "steps"),
        ({"functional": lambda mu: mu.atoms.mean()}, "one number for each replica"),
        ({"initial": [1.0, 2.0]}, "one coordinate"),
        ({"functional": lambda mu: (-mu.var()).log()}, "not finite"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    defaults = {"initial": 1.0, "functional": variance, "t1": 1.0, "rmse": 0.1}
    with pytest.raises(ValueError, match=message):
        mv.mlmc(EULER, **{**defaults, **arguments})


def test_growing_corrections_are_not_convergence(equation):
    # Scheme 2 moves by about 1 / |b| a step, so from 50 it barely moves on any affordable level.
    model = equation(lambda t, x, mu: mu.mean() - x**3, lambda t, x, mu: 1.0)
    stepper = mv.Euler(model, mv.Taming(power=2))
    with pytest.warns(RuntimeWarning, match="still growing"):
        result = mv.mlmc(stepper, 50.0, lambda mu: mu.mean(), t1=1.0, rmse=0.02, budget=1e6)
    assert result.estimate > 49
    assert not result.converged
    assert result.bias == math.inf


@pytest.mark.filterwarnings("ignore:Every sample")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_growing_round_off_is_no_bias(equation, dtype):
    stepper = mv.Euler(equation(lambda t, x, mu: 0.1))
    result = mv.mlmc(stepper, 0.7, lambda mu: mu.mean(), t1=0.9, rmse=1e-3, dtype=dtype, budget=1e6)
    assert result.converged
    assert len(result.levels) == 3
    assert result.estimate == pytest.approx(0.79)


def test_a_level_that_missed_a_rare_event_is_sampled_further():
    exact = math.erfc(2.4 / math.sqrt(2 * VARIANCE)) / 2

    def tail(mu):
        return mu.expect(lambda y: y > 2.4)

    result = mv.mlmc(EULER, 0.0, tail, t1=1.0, rmse=4e-5, compile=False)
    assert all(level.variance > 0 for level in result.levels[:2])
    assert abs(result.estimate - exact) < 2.5 * 4e-5


@pytest.mark.parametrize(
    ("functional", "message"),
    [
        (lambda mu: mu.expect(lambda y: (y - y.mean()) ** 2), "mixes replicas"),
        (lambda mu: mu.expect(lambda y: y > y.median()), "mixes replicas"),
        (lambda mu: mu.mean().item(), "leave out float"),
        (lambda mu: float(mu.mean()), "leave out float"),
    ],
)
def test_a_functional_written_for_one_system_is_refused(functional, message):
    with pytest.raises(ValueError, match=message):
        mv.mlmc(EULER, 1.0, functional, **COARSE, rmse=0.1)
