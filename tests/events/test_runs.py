"""Events together with the rest of a run, and their refusals."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore:This run tracks gradients")


class Everything(mv.McKeanVlasovSDE):
    """A position and a log-weight, with a delay and a shared state."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.8, dtype=F64))

    def drift(self, t, x, mu):
        pull = mu.shared - self.gain * mu.past(0.3).atoms[..., :1] + mu.past(0.11).mean()[..., :1]
        return torch.cat([pull, -4 * x[..., :1] ** 2], -1)

    def diffusion(self, t, x, mu):
        return torch.cat([0.5 + 0.1 * (x[..., :1] + mu.shared).sin(), 0 * x[..., 1:]], -1)

    def shared_drift(self, t, mu):
        return self.gain * (mu.past(0.2).mean()[..., :1] - mu.shared)


def kick(t, x, mu, fired, u):
    return x + x.new_tensor([1, 0]) * (0.1 * mu.where(fired).mass * mu.shared - fired * (0.5 + u))


def everything(scheme=mv.Milstein):
    events = (
        mv.Crossing(lambda t, x, mu: 0.6 - x[..., :1], kick, marks=1),
        mv.Poisson(lambda t, x, mu: x[..., :1].sigmoid(), kick, 1, marks=1),
        mv.Resampling(1, 0.9),
    )
    return mv.Constrained(mv.WithEvents(scheme(Everything()), *events), mv.Box(-2, 2, [0]))


OPTIONS = {"t1": 2.0, "steps": 16, "delay": 0.3, "shared": 1.0}
KEPT = {
    "save_at": [0.33, 1.0, 1.77],
    "observables": {"shared": lambda mu: mu.shared, "past": lambda mu: mu.past(0.3).var()},
    "running_cost": lambda mu: mu.shared * mu.past(0.1).var(),
}


def outcome(solution):
    return solution.final, solution.shared, solution.xs, solution.observables, solution.cost


@pytest.fixture
def x0(randn):
    return 0.3 * randn(2, 20, 2)


class Killed(Exception):
    pass


@torch.no_grad()
@pytest.mark.parametrize("scheme", [mv.Milstein, mv.ImplicitEuler, mv.AdaptiveEuler])
def test_a_killed_run_resumes_with_identical_results(scheme, x0, tmp_path):
    def kill(step, t, x):
        if step == 11:
            raise Killed

    options = OPTIONS | KEPT | {"checkpoint": mv.Checkpoint(tmp_path / "run.pt", every=3)}
    with pytest.raises(Killed):
        mv.solve(everything(scheme), x0, callback=kill, **options)
    steps = []
    resumed = mv.solve(everything(scheme), x0, callback=lambda n, *_: steps.append(n), **options)
    whole = mv.solve(everything(scheme), x0, **OPTIONS | KEPT)
    assert steps[0] == 10
    assert_close(outcome(resumed), outcome(whole), rtol=0, atol=0)
    assert mv.solve(everything(scheme), x0, **OPTIONS).final.equal(whole.final)
    for changed in ({"delay": 0.4}, {"shared": 2.0}):
        with pytest.raises(ValueError, match=next(iter(changed))):
            mv.solve(everything(scheme), x0, **options | changed)


def test_two_halves_and_recomputed_steps_give_the_whole_run_and_its_gradient(x0):
    stepper, shared = everything(), torch.ones(1, dtype=F64, requires_grad=True)
    sources, options = (
        (x0.requires_grad_(), shared, stepper.model.gain),
        OPTIONS | {"shared": shared},
    )

    def with_gradients(solution):
        loss = solution.final.sin().sum() + solution.shared.sum()
        return solution.final, solution.shared, torch.autograd.grad(loss, sources)

    whole = with_gradients(mv.solve(stepper, x0, **options))
    half = mv.solve(stepper, x0, **options | {"t1": 1.0, "steps": 8})
    assert_close(with_gradients(mv.solve(stepper, half, t1=2.0, steps=8)), whole)
    for kept in ({}, KEPT):
        assert_close(with_gradients(mv.solve(stepper, x0, recompute=True, **options | kept)), whole)


@torch.no_grad()
def test_float32_copies_and_other_devices(x0):
    stepper = everything(mv.Euler)
    expected = mv.solve(stepper, x0, **OPTIONS).final
    found = mv.solve(copy.deepcopy(stepper).float(), x0.float(), **OPTIONS).final
    assert_close(found, expected.float(), rtol=0, atol=1e-4)
    with torch.inference_mode():
        assert mv.solve(stepper, x0, **OPTIONS).final.equal(expected)
    assert mv.solve(stepper.to("meta"), x0.to("meta"), **OPTIONS).final.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_gpu_gives_the_cpus_run(x0):
    found = mv.solve(everything().cuda(), x0.cuda(), **OPTIONS | KEPT)
    expected = mv.solve(everything(), x0, **OPTIONS | KEPT)
    assert_close(outcome(found), outcome(expected), check_device=False)


def test_a_copy_takes_its_originals_past(equation):
    x0 = torch.tensor([[1.0, -99], [2, 0], [3, -99]])
    model = equation(lambda t, x, mu: mu.past(2).atoms[..., :1], constant_coordinates=1)
    stepper = mv.WithEvents(mv.Euler(model), mv.Resampling(1))
    assert mv.solve(stepper, x0, t1=2, steps=2, delay=2).final[:, 0].tolist() == [6, 6, 6]


def test_an_effect_stays_in_a_domain_on_either_side(equation):
    jump = mv.Poisson(9.0, lambda t, x, mu, fired, u: x + fired, 9)
    scheme, box = mv.Euler(equation()), mv.Box(0, 1)
    for stepper in (
        mv.Constrained(mv.WithEvents(scheme, jump), box),
        mv.WithEvents(mv.Constrained(scheme, box), jump),
    ):
        assert mv.solve(stepper, torch.zeros(9, 1), t1=1, steps=1).final.max() == 1


def test_studies_share_the_events_of_a_path(equation):
    model = equation(lambda t, x, mu: mu.shared - mu.past(0.25).atoms, lambda t, x, mu: 0.3)
    jump = mv.Poisson(2.0, lambda t, x, mu, fired, u: x + fired * u, 2, marks=1)
    stepper, options = mv.WithEvents(mv.Euler(model), jump), {"delay": 0.25, "shared": -1.0}
    study = mv.convergence(stepper, 0.0, t1=1, steps=(8, 16, 32, 64), particles=200, **options)
    assert study.order == pytest.approx(1, abs=0.15)
    result = mv.mlmc(stepper, 0.0, lambda mu: mu.mean(), t1=1, rmse=0.02, steps=4, **options)
    assert abs(result.estimate) < 0.06  # The jumps make up for the shared drift on average.
    assert result.levels[2].variance < result.levels[0].variance / 50


def test_a_gradient_that_misses_the_timing_gets_a_warning(equation, randn):
    def warned(event):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            stepper = mv.WithEvents(mv.Euler(equation()), event)
            mv.solve(stepper, randn(5, 1).requires_grad_(), t1=1, steps=1)
        return any("misses the timing" in str(each.message) for each in caught)

    def double(t, x, mu, fired, u):
        return torch.where(fired, 2 * x, x)

    assert warned(mv.Crossing(lambda t, x, mu: x, double)) and warned(mv.Resampling(0))
    assert warned(mv.Poisson(lambda t, x, mu: x.sigmoid(), double, 1))
    assert not warned(mv.Poisson(lambda t, x, mu: t, double, 1))


def test_a_reset_does_not_hide_a_blow_up(equation):
    event = mv.Crossing(lambda t, x, mu: 1 - x, lambda t, x, mu, fired, u: torch.where(fired, 0, x))
    stepper = mv.WithEvents(mv.Euler(equation(lambda t, x, mu: 1 / x)), event)
    with pytest.raises(mv.DivergenceError):
        mv.solve(stepper, torch.zeros(2, 1), t1=1, steps=2)


def same(t, x, mu, fired, u):
    return x


def lower(t, x, mu):
    return 1 - x


def ping_pong(t, x, mu, fired, u):
    return torch.where(fired, 0.5, x + 1)


REFUSED = {
    "above its bound=1": mv.Poisson(lambda t, x, mu: 3 * t, same, 1),
    "is negative": mv.Poisson(lambda t, x, mu: -x, same, 1),
    "Lower the bound": mv.Poisson(1.0, same, 1e7),
    "cascade of Crossing does not end": mv.Crossing(lower, ping_pong),
    "level of Crossing is NaN": mv.Crossing(lambda t, x, mu: (1 - x).log(), same),
    "one number for each particle": mv.Crossing(lambda t, x, mu: x.sum(-1), same),
    "must return all particles": mv.Crossing(lower, lambda t, x, mu, fired, u: x[fired]),
    "in place": mv.Crossing(lower, lambda t, x, mu, fired, u: x.mul_(~fired)),
    "effect of Crossing mixes": mv.Crossing(lower, lambda t, x, mu, fired, u: x + fired.sum()),
    "mixes particles": mv.Crossing(lambda t, x, mu: x - x.mean(-2, keepdim=True), same),
    "coordinate=1": mv.Resampling(1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_events_are_refused(message, equation):
    stepper = mv.WithEvents(mv.Euler(equation(lambda t, x, mu: 0.5)), REFUSED[message])
    with pytest.raises(ValueError, match=message):
        mv.solve(stepper, torch.tensor([[0.1], [0.9]]).repeat(3, 1, 1), t1=1, steps=1)


def test_what_events_cannot_do_is_refused_by_name(equation):
    model = equation(diffusion=lambda t, x, mu: 1.0)
    stepper, x0 = mv.WithEvents(mv.Euler(model), mv.Crossing(lower, same)), torch.zeros(3, 1)
    with pytest.raises(mv.CompileError, match="WithEvents"):
        mv.solve(mv.Constrained(stepper, mv.Circle()), x0, t1=1, steps=1, compile=True)
    with pytest.raises(ValueError, match="bridge=False"):
        mv.solve(stepper, x0, t1=1, steps=1, noise=mv.SampledPath(torch.zeros(1, 3, 1)))
    with pytest.raises(NotImplementedError, match="vmap"):
        torch.vmap(lambda x: mv.solve(stepper, x, t1=1, steps=1).final)(x0[None])
    with pytest.raises(TypeError, match="Unpack a list"):
        mv.WithEvents(mv.Euler(model), [mv.Resampling(0)])
    with pytest.raises(ValueError, match="bound must be finite"):
        mv.Poisson(1.0, same, math.inf)


def count(t, x, mu, fired, u):
    return x + fired * x.new_tensor([0, 1])


@pytest.mark.parametrize("cause", ["shared", "time", "callback"])
def test_a_level_that_moves_between_two_steps_still_fires_once(cause, equation):
    model = equation(constant_coordinates=1, shared_drift=lambda t, mu: -1.0, height=1.0)
    levels = {
        "shared": lambda t, x, mu: mu.shared - x[..., :1],
        "time": lambda t, x, mu: 0.1 - t,
        "callback": lambda t, x, mu: model.height - x[..., :1],
    }
    stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(levels[cause], count))
    x0 = torch.tensor([[0.25, 0], [0.731, 0]], dtype=F64)
    options = {"shared": 1.0, "callback": lambda step, t, x: setattr(model, "height", 1 - t)}
    assert mv.solve(stepper, x0, t1=1, steps=100, **options).final[:, 1].tolist() == [1, 1]


def test_a_level_that_a_callback_moves_fires_a_particle_at_a_wall(equation):
    model = equation(lambda t, x, mu: -1.0, constant_coordinates=1, height=1.0)
    event = mv.Crossing(lambda t, x, mu: model.height - x[..., :1], count)
    stepper = mv.WithEvents(mv.Constrained(mv.Euler(model), mv.Positive()), event)
    options = {"t1": 1, "steps": 3, "callback": lambda *_: setattr(model, "height", -1.0)}
    assert mv.solve(stepper, torch.zeros(2, 2), **options).final[:, 1].tolist() == [1, 1]


def test_a_wrap_crosses_no_level(equation):
    model = equation(lambda t, x, mu: -1.0, constant_coordinates=1)
    stepper = mv.WithEvents(mv.Euler(model), mv.Crossing(lambda t, x, mu: 0.5 - x[..., :1], count))
    wrapped = mv.Constrained(stepper, mv.Circle(0, 1))
    assert mv.solve(wrapped, torch.tensor([[0.2, 0]]), t1=3, steps=21).final[0, 1] == 0


@pytest.mark.filterwarnings("ignore:A Crossing leaves particles")
def test_a_level_that_only_common_noise_moves_fires_for_all_at_once(equation):
    model = equation(common=lambda t, x, mu: x.new_ones(1, 1, 1, 1), constant_coordinates=1)
    event = mv.Crossing(lambda t, x, mu: mu.mean()[..., :1] + 0.7, count)
    x0 = torch.zeros(5000, 6, 2, dtype=F64)
    fired = mv.solve(mv.WithEvents(mv.Euler(model), event), x0, t1=1, steps=2).final[..., 1] > 0
    assert fired.all(-1).equal(fired.any(-1))
    assert fired.double().mean().item() == pytest.approx(0.483927, abs=4 * 0.5 / 5000**0.5)


def test_the_warning_covers_closures_and_rates_that_start_flat(equation):
    size, x0 = torch.ones((), requires_grad=True), torch.zeros(3, 1)
    event = mv.Poisson(lambda t, x, mu: 0.1 * (x > 3), lambda t, x, mu, fired, u: x + size, 0.1)
    with pytest.warns(mv.AccuracyWarning, match="misses the timing"):
        mv.solve(mv.WithEvents(mv.Euler(equation()), event), x0.double() + 9, t1=1, steps=1)


def test_a_scheme_that_holds_events_is_not_compiled_without_them(equation, traced):
    class Holder(mv.Stepper):
        def forward(self, t, x, increment):
            return self.held[0](t, x, increment)

    inner = mv.WithEvents(mv.Euler(equation()), mv.Crossing(lower, same))
    for container in (nn.ModuleList, list):
        stepper = Holder(inner.model)
        stepper.held = container([inner])
        with pytest.raises(mv.CompileError, match="WithEvents"):
            mv.solve(stepper, torch.zeros(3, 1), t1=1, steps=2, compile=True)


def test_a_rate_that_changes_on_the_grid_acts_from_then_on(equation):
    rate = mv.Series([0, 1, 2], [0, 9, 9], "previous")
    event = mv.Poisson(lambda t, x, mu: rate(t), lambda t, x, mu, fired, u: x + fired, 9)
    stepper = mv.WithEvents(mv.Euler(equation()), event)
    early, late = mv.solve(stepper, torch.zeros(50, 1), t1=2, steps=4, save_at=[1, 2]).xs
    assert early.max() == 0 < late.min()


def test_forward_mode_gets_the_warning_too(equation):
    stepper, x0 = mv.WithEvents(mv.Euler(equation()), mv.Crossing(lower, same)), torch.zeros(3, 1)
    with pytest.warns(mv.AccuracyWarning, match="misses the timing"):
        torch.func.jvp(lambda x: mv.solve(stepper, x, t1=1, steps=1).final, (x0,), (x0 + 1,))


def test_a_particle_that_resets_have_left_behind_gets_a_warning(equation):
    def run(effect):
        stepper = mv.WithEvents(
            mv.Euler(equation(lambda t, x, mu: 1.0)), mv.Crossing(lower, effect)
        )
        mv.solve(stepper, torch.tensor([[0.5], [1.5]]), t1=1, steps=4)

    with pytest.warns(RuntimeWarning, match="will not fire until they come back"):
        run(lambda t, x, mu, fired, u: torch.where(fired, 0, x))
    with warnings.catch_warnings(action="error"):
        run(same)  # It absorbs them.
