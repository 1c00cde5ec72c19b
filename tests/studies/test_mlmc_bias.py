"""The multilevel error must be honest where the bias falls more slowly than order 1."""

import math
from statistics import fmean

import numpy as np
import pytest
import torch
from scipy.special import ndtri

import torchmv as mv
from torchmv.studies.mlmc_bias import Correction, remaining_bias
from torchmv.studies.mlmc_estimate import PILOT, Level, MultilevelEstimate, next_samples


def without_noise(bias, levels=5):
    return [Correction(bias(k) - bias(k - 1), 0.0, 1.0, 100, 1e-12) for k in range(1, levels)]


@pytest.mark.parametrize(
    "bias",
    [
        lambda k: 2.0**-k,
        lambda k: 2 ** (-k / 2),
        lambda k: 2 ** (-k / 4),
        lambda k: 2.0**-k + 0.1 * 2 ** (-k / 2),
        lambda k: 2.0**-k - 0.6 * 2 ** (-k / 2),  # the last correction is nearly zero
    ],
)
def test_the_bias_is_the_sum_of_the_further_corrections(bias):
    assert remaining_bias(without_noise(bias)).size == pytest.approx(abs(bias(4)), rel=0.1)


def test_a_last_correction_that_cancels_does_not_hide_the_one_before():
    """Falling at order 1 from 0.2, the corrections beyond the last would add up to 0.1."""
    means = 0.2, 0.1, 0.2, 0.0
    corrections = [Correction(mean, 0.4 / 2**k, 100.0, 100, 1e-12) for k, mean in enumerate(means)]
    assert remaining_bias(corrections).size == pytest.approx(0.1, rel=0.1)


def test_corrections_that_do_not_fall_have_no_limit():
    assert remaining_bias(without_noise(lambda k: 0.001 * k)).size == math.inf


def estimate(functional, rmse, seed, step_bias):
    """The multilevel estimate for independent normal particles, which need no steps."""
    generator, levels, extra = np.random.default_rng(seed), [], list(PILOT)
    while any(extra):
        levels += [Level(k, 8 << k, 8 << k) for k in range(len(levels), len(extra))]
        for k, count in enumerate(extra):
            if count:
                x = generator.standard_normal((count, 8 << k))
                fine = functional(x) + step_bias(8 << k)
                coarse = functional(x.reshape(count, 2, -1)).mean(-1) + step_bias(4 << k)
                both = np.stack([fine - coarse * bool(k), fine])
                statistics = np.stack([both.mean(1), count * both.var(1)], -1)
                levels[k] = levels[k].including(count, torch.from_numpy(statistics))
        result = MultilevelEstimate(tuple(levels), rmse, 2e-16)
        extra = next_samples(result, 1e10)
    return result


def wasserstein_to_normal(x):
    quantiles = ndtri((np.arange(x.shape[-1]) + 0.5) / x.shape[-1])
    return np.abs(np.sort(x, -1) - quantiles).mean(-1)


@pytest.mark.parametrize(
    ("functional", "step_bias", "rmse"),
    [
        (lambda x: np.abs(x.mean(-1)), lambda steps: 0.0, 0.06),
        (wasserstein_to_normal, lambda steps: 0.0, 0.07),
        (lambda x: x.mean(-1), lambda steps: 0.5 * steps ** (-1 / 3), 0.08),
    ],
    ids=["order parameter", "wasserstein", "slow in the step"],
)
def test_the_reported_error_is_the_true_one(functional, step_bias, rmse):
    results = [estimate(functional, rmse, seed, step_bias) for seed in range(60)]
    true = math.sqrt(fmean(result.estimate**2 for result in results))  # each limit is 0
    reported = math.sqrt(fmean(result.error**2 for result in results))
    assert all(result.converged for result in results)
    assert 0.6 < true / reported < 1.3


def test_an_order_parameter_at_a_symmetric_law(equation):
    # E|mean| of N particles is √(2v / πN), with v = 1 − 1/e, and all of it is bias.
    stepper = mv.Euler(equation(lambda t, x, mu: mu.mean() / 2 - x, lambda t, x, mu: 1.0))
    ratios = []
    for seed in range(6):
        result = mv.mlmc(
            stepper, 0.0, lambda mu: mu.mean().abs(), t1=1.0, rmse=0.08, seed=seed, compile=False
        )
        exact = math.sqrt(2 * -math.expm1(-1) / math.pi / result.levels[-1].particles)
        ratios.append(result.bias / exact)
    assert 0.7 < fmean(ratios) < 1.4
