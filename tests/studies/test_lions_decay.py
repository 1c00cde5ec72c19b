import math

import pytest

import torchmv as mv

SMALL = {"t1": 1.0, "particles": (4, 16, 64), "steps": 16, "replicas": 16}


def scheme1(model, **options):
    return mv.Milstein(model, taming=mv.Taming(), **options)


@pytest.mark.parametrize(
    ("model", "table"),
    [(mv.models.Example1(), (2.8e-2, 7.2e-3)), (mv.models.Example5(), (2.7e-3, 6.4e-4))],
)
def test_distances_match_an_independent_implementation(model, table):
    study = mv.lions_decay(scheme1(model), 1.0, t1=1.0, particles=(4, 16, 64), replicas=128)
    assert (study.errors[0], study.errors[-1]) == pytest.approx(table, rel=0.3)
    assert study.order == pytest.approx(0.5, abs=0.1)


def test_the_lions_term_has_its_full_size_in_a_large_system():
    class MeanNoise(mv.McKeanVlasovSDE):
        def drift(self, t, x, mu):
            return 0.0

        def diffusion(self, t, x, mu):
            return mu.mean()

    # After one unit step from 1, the term is the mean of N orthogonal integrals of variance 1/2.
    study = mv.lions_decay(
        mv.Milstein(MeanNoise()), 1.0, t1=1.0, particles=(4, 64), steps=1, replicas=4000
    )
    assert study.errors == pytest.approx([(2 * n) ** -0.5 for n in (4, 64)], rel=0.05)


def test_either_end_of_the_comparison_finds_the_other():
    model = mv.models.Example1()
    euler = mv.Euler(model, taming=mv.Taming())
    expected = mv.lions_decay(scheme1(model), 1.0, against=euler, **SMALL).errors
    for stepper in (euler, scheme1(model), mv.Constrained(euler, mv.Box(-100.0, 100.0))):
        assert mv.lions_decay(stepper, 1.0, **SMALL).errors == pytest.approx(expected)


def test_the_spatial_correction_does_not_decay_and_the_study_says_so():
    study = mv.lions_decay(scheme1(mv.models.Example2()), 1.0, **{**SMALL, "replicas": 256})
    assert abs(study.order) < 0.1
    assert "hardly fall" in study.notes[0]


def test_a_model_without_a_lions_term_has_no_order():
    study = mv.lions_decay(scheme1(mv.models.Example2(), lions=False), 1.0, **SMALL)
    assert study.errors == (0.0, 0.0, 0.0)
    assert math.isnan(study.order)
