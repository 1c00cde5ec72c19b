import math

import pytest
import torch

import torchmv as mv


class Attraction(mv.McKeanVlasovSDE):
    def __init__(self, noise=1.0):
        super().__init__()
        self.level = noise

    def drift(self, t, x, mu):
        return mu.mean() - x

    def diffusion(self, t, x, mu):
        return self.level


class SharedAttraction(Attraction):
    def common_diffusion(self, t, x, mu):
        return torch.ones_like(x).unsqueeze(-1)


@pytest.mark.parametrize("model", [Attraction(), SharedAttraction()])
def test_distance_of_a_linear_model_in_closed_form(model):
    # The distance is linear in the gap between the mean increments of a half and of the whole,
    # which has variance dt / N. Common noise cancels.
    study = mv.chaos(mv.Euler(model), 0.0, t1=1.0, particles=(2, 8), steps=8, replicas=2000)
    variance = sum((1 - (7 / 8) ** k) ** 2 for k in range(8)) / 8
    assert study.errors == pytest.approx([math.sqrt(variance / n) for n in (2, 8)], rel=0.05)


def test_given_particles_stand_for_their_law():
    rows = torch.tensor([[-1.0], [1.0]], dtype=torch.float64)
    stepper = mv.Euler(Attraction(noise=0.0))
    study = mv.chaos(stepper, rows, t1=1.0, particles=(2, 8), steps=1, replicas=2000)
    assert study.errors == pytest.approx([2**-0.5, 8**-0.5], rel=0.05)


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein])
def test_example_1_matches_an_independent_implementation(scheme):
    study = mv.chaos(scheme(mv.models.Example1(), taming=mv.Taming()), 1.0, t1=1.0, replicas=96)
    assert study.order == pytest.approx(0.5, abs=0.1)
    assert (study.errors[0], study.errors[-1]) == pytest.approx((1.06e-1, 2.8e-2), rel=0.3)


def test_without_interaction_the_halves_are_the_system():
    stepper = mv.Milstein(mv.models.Example2(c=0.0), taming=mv.Taming())
    study = mv.chaos(stepper, 1.0, t1=1.0, particles=(2, 4), steps=4, replicas=3)
    assert study.errors == (0.0, 0.0)
    assert math.isnan(study.order)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"particles": (3, 6)}, "even"),
        ({"levy_area": "wiktorsson"}, "legendre"),
        ({"steps": 0}, "steps"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        mv.chaos(mv.Euler(Attraction()), 0.0, t1=1.0, **arguments)
