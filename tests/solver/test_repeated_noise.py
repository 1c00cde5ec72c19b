"""The warnings about noise that is used again, and the calls that must not get them."""

import gc
import warnings

import pytest
import torch
from torch import nn

import torchmv as mv
from torchmv.solver import repeated_noise

X0 = torch.linspace(-1, 1, 400, dtype=torch.float64).view(200, 2)
pytestmark = pytest.mark.filterwarnings("error:.*seed")


class Decay(mv.McKeanVlasovSDE):
    def __init__(self, sigma=1.0, rate=1.0):
        super().__init__()
        self.sigma, self.rate = sigma, rate

    def drift(self, t, x, mu):
        return -self.rate * x

    def diffusion(self, t, x, mu):
        return self.sigma


@pytest.fixture(autouse=True)
def forget_other_tests():
    repeated_noise._runs.clear()
    repeated_noise._training.clear()


def run(x0=X0, model=None, **options):
    return mv.solve(mv.Euler(model or Decay()), x0, **{"t1": 1, "steps": 4, **options})


@pytest.mark.parametrize("options", [{}, {"seed": 3}, {"noise": mv.BrownianPath(1, 8)}])
@pytest.mark.parametrize(
    "passed",
    [
        lambda x: x,
        lambda x: x.detach().clone(),
        lambda x: torch.from_numpy(x.numpy().copy()).float(),
        lambda x: x.clamp(min=-0.5),
    ],
)
def test_final_particles_on_the_same_noise_get_a_warning(passed, options):
    final = run(**options).final
    with pytest.warns(RuntimeWarning, match="same seed.*earlier Solution") as caught:
        run(passed(final), steps=8, **options)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "passed", [lambda x: 2 * (x - x.mean(0)), lambda x: x.roll(1, 0), lambda x: x[1:150]]
)
def test_changed_particles_are_recognised_when_the_times_meet(passed):
    final = run().final
    with pytest.warns(RuntimeWarning, match="same seed"):
        run(passed(final), t0=1, t1=2)


def test_recentred_and_perturbed_particles_are_recognised_at_any_time(randn):
    final = run().final
    with pytest.warns(RuntimeWarning, match="same seed"):
        run(final - final.mean(0) + 1e-3 * randn(*final.shape))


def test_a_model_that_goes_on_from_a_saved_state_is_recognised():
    model = Decay()
    middle = run(model=model, t1=2, save_at=[1]).xs[0]
    with pytest.warns(RuntimeWarning, match="same seed"):
        run(middle, model, t0=1, t1=2)


def test_the_end_of_a_continued_run_is_recognised():
    final = run(run(), t1=2).final
    with pytest.warns(RuntimeWarning, match="same seed"):
        run(final, t0=2, t1=3)


def test_legitimate_reuse_gets_no_warning(randn):
    first = run()
    run(), run(steps=8), run(t0=1, t1=2), run(X0 + 1, t0=1, t1=2), run(randn(200, 2), t0=1, t1=2)
    run(first, t1=2), run(first, t1=2), run(first.final, seed=1)
    run(first.final, noise=mv.BrownianPath(0, 4).from_replica(1))
    for steps in (2, 4, 8):
        run(steps=steps, noise=mv.BrownianPath(0, 8))


def test_a_run_without_noise_can_be_continued_from_its_particles():
    still = Decay(sigma=0.0)
    run(run(model=still).final, Decay(sigma=0.0))
    run(run(model=still).final)
    run(run().final, still)
    run(run(model=Decay(0.0, 0.0)).final)


def test_round_values_that_a_run_happens_to_end_on_get_no_warning(equation):
    run(torch.zeros(5, 1), equation(lambda *_: 1.0))
    gc.collect()
    run(torch.ones(5, 1))


def train(sigma=1.0, validate=False, **options):
    model = Decay(sigma, nn.Parameter(torch.tensor(1.0, dtype=torch.float64)))
    optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(13):
            loss = run(model=model, steps=1, **options).final.square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            if validate:
                run(model=model, steps=1)
    return [str(warning.message) for warning in caught if "seed" in str(warning.message)]


def test_training_on_the_default_seed_gets_one_warning():
    (message,) = train()
    assert "seed=None" in message and "seed=0" in message


def test_other_training_gets_no_warning():
    assert train(seed=0) == train(noise=mv.BrownianPath(0, 1)) == train(sigma=0.0) == []
    with torch.random.fork_rng():
        assert train(seed=None, validate=True) == []
