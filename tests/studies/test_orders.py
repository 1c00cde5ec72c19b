import math

import pytest
import torch
from scipy import stats

from torchmv.studies.orders import Study, jackknife, student_quantile

SIZES = (8, 16, 32, 64, 128, 256)


def synthetic(errors, replicas=16, seed=0, own=0.2, shared=0.0):
    """Errors with log-normal scatter: `own` to each size, `shared` by a replica's sizes."""
    noise = torch.randn(
        replicas, len(SIZES) + 1, generator=torch.Generator().manual_seed(seed), dtype=torch.float64
    )
    curve = torch.tensor([errors(size) for size in SIZES], dtype=torch.float64)
    return Study("steps", SIZES, curve * (own * noise[:, 1:] + shared * noise[:, :1]).exp())


@pytest.mark.parametrize("freedom", [1, 2, 3, 7, 30, 1000, 10**6])
def test_student_quantile(freedom):
    assert student_quantile(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-3)


def test_jackknife_of_a_mean_is_students_interval():
    samples = torch.randn(9, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    mean, half = jackknife(lambda mean: mean, samples)
    expected = stats.ttest_1samp(samples[:, 0].numpy(), 0).confidence_interval(0.95)
    assert (float(mean - half), float(mean + half)) == pytest.approx(tuple(expected), rel=1e-3)


@pytest.mark.parametrize("p", [1, 2, 7.5])
@pytest.mark.parametrize("unit", [1.0, 1e-200])
def test_errors_are_lp_norms_over_replicas(p, unit):
    samples = unit * torch.tensor([[3.0, 1.0], [4.0, 1.0]], dtype=torch.float64)
    study = Study("steps", (2, 8), samples, p)
    first = ((3**p + 4**p) / 2) ** (1 / p)
    assert [error / unit for error in study.errors] == pytest.approx([first, 1.0])
    assert study.order == pytest.approx(math.log(first, 4))


def test_intervals_cover_the_truth_when_levels_are_correlated():
    studies = [synthetic(lambda n: 1 / n, seed=seed, shared=0.2) for seed in range(300)]
    orders = [low <= 1 <= high for low, high in (study.interval for study in studies)]
    true_error = math.exp(0.2**2 + 0.2**2) / SIZES[0]
    errors = [low <= true_error <= high for low, high in (s.error_bars[0] for s in studies)]
    assert 0.91 < sum(orders) / 300 < 0.99
    assert 0.89 < sum(errors) / 300 < 0.99


def test_scatter_that_all_levels_share_widens_the_bars_but_not_the_order():
    study = synthetic(lambda n: n**-0.5, own=0.0, shared=0.3)
    low, high = study.error_bars[0]
    assert high / low > 1.2
    assert study.interval == pytest.approx((0.5, 0.5), abs=1e-9)


def test_a_line_is_asymptotic_and_needs_no_note():
    study = synthetic(lambda n: 1 / n, own=0.05)
    assert study.asymptotic
    assert study.notes == ()
    assert "order 1.0" in str(study)


def test_a_bend_is_reported_and_can_be_left_out():
    study = synthetic(lambda n: max(1 / n, n**-0.5 / 32**0.5), own=0.02)
    assert not study.asymptotic
    assert "not yet in the asymptotic regime" in study.notes[0]
    assert study.between(32).asymptotic
    assert study.between(32).order == pytest.approx(0.5, abs=0.02)
    assert study.between(8, 32).order == pytest.approx(1.0, abs=0.02)
    with pytest.raises(ValueError, match="none of the sizes"):
        study.between(1000)


def test_a_plateau_is_not_called_asymptotic():
    study = synthetic(lambda n: 0.1, own=0.02)
    assert not study.asymptotic
    assert "hardly fall" in study.notes[0]


def test_zero_errors_have_no_order():
    study = synthetic(lambda n: 0.0)
    assert study.errors == (0.0,) * 6
    assert math.isnan(study.order)
    assert "round-off" in study.notes[0]


def test_one_replica_has_an_order_but_no_interval():
    study = synthetic(lambda n: 1 / n, replicas=1, own=0.0)
    assert study.order == pytest.approx(1.0)
    assert all(map(math.isnan, (*study.interval, *study.error_bars[0])))
    assert "no error bars" in study.notes[0]


def test_a_dominant_replica_is_reported_and_widens_the_interval():
    study = synthetic(lambda n: 1 / n, own=0.02)
    study.samples[3, 0] *= 1e12
    low, high = study.interval
    assert low < 1 < high < math.inf
    assert any("heavy-tailed" in note for note in study.notes)


def test_a_part_of_a_study_reports_the_error_of_its_own_areas():
    errors = 1 / torch.tensor([SIZES, SIZES], dtype=torch.float64)
    study = Study("steps", SIZES, errors, _from_areas=errors.sqrt())
    assert "an error of 0.062 at 256 steps" in study.between(64).notes[0]
