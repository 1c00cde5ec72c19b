"""A user's own schemes, observables and threads get what the shipped ones get."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchmv as mv
from torchmv.storage import checkpoint
from torchmv.storage.fingerprint import Private, fingerprint
from torchmv.storage.older_files import OlderCode

X0 = torch.linspace(0.5, 1.5, 8, dtype=torch.float64).view(8, 1)


class Linear(mv.McKeanVlasovSDE):
    noise = "diagonal"

    def __init__(self, level=0.0):
        super().__init__()
        self.level = level

    def drift(self, t, x, mu):
        return self.level - x

    def diffusion(self, t, x, mu):
        return 0.3 * x


class Capped(mv.Euler):
    def __init__(self, cap):
        super().__init__(Linear())
        self._cap, self._previous = cap, None

    def forward(self, t, x, increment):
        previous, self._previous = x if self._previous is None else self._previous, x
        return (super().forward(t, x, increment) + 0.1 * (x - previous)).clamp(max=self._cap)


class Holder(mv.Stepper):
    def __init__(self, scheme):
        super().__init__(scheme.model)
        self.stages = nn.ModuleList([scheme])

    def forward(self, t, x, increment):
        return self.stages[0](t, x, increment)


def run(stepper, **options):
    return mv.solve(stepper, X0, t1=1.0, steps=4, **options)


def test_a_checkpoint_compares_private_attributes_and_resumes_a_new_stepper(tmp_path):
    def stop(step, t, x):
        if step == 3:
            raise KeyError

    file = mv.Checkpoint(tmp_path / "run.pt", every=1)
    with pytest.raises(KeyError):
        run(Capped(1), checkpoint=file, callback=stop)
    with pytest.raises(ValueError, match="_cap was 1 and is now 3"):
        run(Capped(3), checkpoint=file)
    assert torch.equal(run(Capped(1), checkpoint=file).final, run(Capped(1)).final)


def test_a_file_without_private_attributes_opens(tmp_path):
    settings, file = {"stepper": Capped(1)}, tmp_path / "run.pt"
    checkpoint._write(file, fingerprint(settings, [Private], OlderCode()), {"part": X0})
    assert torch.equal(checkpoint.Store(file, settings).get("part"), X0)


@pytest.mark.parametrize("scheme", [mv.Milstein, mv.ImplicitEuler])
def test_a_run_leaves_the_fingerprint_of_a_shipped_scheme_alone(scheme):
    settings = {"stepper": scheme(Linear())}
    before = fingerprint(settings)
    run(settings["stepper"])
    assert fingerprint(settings) == before


def test_a_held_scheme_is_checked():
    class Refusing(mv.Euler):
        def check(self, probe):
            raise ValueError("unfit")

    with pytest.raises(ValueError, match="unfit"):
        run(Holder(Refusing(Linear())))


def test_a_held_scheme_has_its_taming_reviewed():
    with pytest.warns(mv.AccuracyWarning):
        mv.solve(Holder(mv.Euler(Linear(1000.0), mv.Taming())), X0, t1=1.0, steps=32)


def test_an_observed_parameter_keeps_its_values_and_its_gradient():
    rate = nn.Parameter(torch.tensor(1.0))

    def anneal(step, t, x):
        with torch.no_grad():
            rate.mul_(0.5)

    options = {"callback": anneal, "observables": {"a": lambda mu: rate, "b": lambda mu: 1 * rate}}
    seen = run(mv.Euler(Linear()), **options).observables
    assert torch.equal(seen["a"], seen["b"])
    assert torch.autograd.grad(seen["a"].sum(), rate)[0] == 5


def test_an_integer_first_value_does_not_truncate_later_ones():
    observables = {"t": lambda t, x, mu: t if t > 0 else torch.tensor(0)}
    seen = run(mv.Euler(Linear()), observables=observables).observables
    assert seen["t"].tolist() == [0, 0.25, 0.5, 0.75, 1]


def test_new_particles_at_a_later_time_are_not_called_a_continuation():
    stepper = mv.Euler(Linear())
    run(stepper, seed=7701)
    with pytest.warns(RuntimeWarning, match="But if x0 continues"):
        mv.solve(stepper, (9 * X0).sin(), t0=0.5, t1=1.0, steps=2, seed=7701)


@pytest.mark.parametrize("scheme", [mv.Milstein, mv.ImplicitEuler])
def test_threads_can_take_derivatives_at_once(scheme):
    def job(seed):
        return run(scheme(Linear()), seed=seed).final

    alone = list(map(job, range(6)))
    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(job, range(6)), alone))


class OwnNoiseOnly(mv.Stepper):
    def forward(self, t, x, increment):
        return x + self.model.diffusion(t, x, increment.measure(x)) * increment.dW


@pytest.mark.filterwarnings("error")
def test_a_scheme_that_drops_common_noise_is_reported(equation):
    def model(size):
        return equation(diffusion=lambda t, x, mu: x, common=lambda t, x, mu: size * x[..., None])

    with pytest.warns(RuntimeWarning, match="OwnNoiseOnly does not depend on the common noise"):
        run(mv.Constrained(OwnNoiseOnly(model(1.0)), mv.Positive()))
    run(OwnNoiseOnly(model(0.0)))
    run(Holder(mv.Euler(model(1.0))))


def test_a_derivative_must_be_declared_and_is_then_checked(equation):
    class Own(mv.Stepper):
        def forward(self, t, x, increment):
            return x + mv.milstein_noise(self.evaluate(t, x, increment))

    with pytest.raises(TypeError, match="differentiates = True"):
        run(Own(Linear()))
    Own.differentiates = True
    with pytest.raises(ValueError, match="mixes particles"):
        run(Own(equation(diffusion=lambda t, x, mu: x - x.mean(-2))))


def test_a_new_argument_refuses_stored_checkpoints_only_if_it_is_used(tmp_path, monkeypatch):
    file, earlier = tmp_path / "run.pt", mv.Euler.__init__
    expected = run(mv.Euler(Linear()), checkpoint=file).final

    def later(self, model, taming=None, damping=0.0):
        earlier(self, model, taming)
        self.damping = damping

    monkeypatch.setattr(mv.Euler, "__init__", later)
    assert torch.equal(run(mv.Euler(Linear()), checkpoint=file).final, expected)
    with pytest.raises(ValueError, match="stepper.damping was not set and is now 0.5"):
        run(mv.Euler(Linear(), damping=0.5), checkpoint=file)


def test_a_private_attribute_that_is_new_refuses_a_checkpoint(tmp_path):
    stepper, file = Holder(mv.Euler(Linear())), tmp_path / "run.pt"
    run(stepper, checkpoint=file)
    stepper._cap = 0.3
    with pytest.raises(ValueError, match="_cap was not set"):
        run(stepper, checkpoint=file)


def test_a_noise_method_that_nothing_would_call_is_refused():
    with pytest.raises(TypeError, match="Override forward"):
        type("Own", (mv.Euler,), {"noise": lambda *_: 0.0})(Linear())
