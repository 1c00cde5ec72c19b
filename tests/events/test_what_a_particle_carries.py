"""The past, the running cost and the records of events, under resampling, wrappers and windows."""

import warnings

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def log_weight(y):
    return y[..., 1:2]


@pytest.fixture
def tilting(equation):
    """Standard normal particles stand still, and their weighted law at the time s is N(s, 1)."""
    return equation(lambda t, x, mu: x[..., :1] * x.new_tensor([0, 1]))


def test_the_resampled_past_has_the_weighted_law_and_mass_of_its_time(tilting, randn):
    def earlier(mu):
        law = mu.past(0.375).weighted(log_weight)
        return torch.cat([law.mean()[..., :1], law.log_mass], -1)

    stepper = mv.WithEvents(mv.Euler(tilting), mv.Resampling(1, threshold=0.9))
    x0 = randn(20000, 1) * torch.tensor([1, 0])
    run = mv.solve(stepper, x0, t1=1, steps=4, delay=0.5, observables={"earlier": earlier})
    assert run.observables["earlier"][-1, 0].tolist() == pytest.approx([0.625, 0.195], abs=0.03)


def test_a_past_that_resampling_cannot_keep_gets_a_warning(equation):
    model = equation(lambda t, x, mu: x[..., :1] * x.new_tensor([0, -1000]))
    stepper = mv.WithEvents(mv.Euler(model), mv.Resampling(1))
    with pytest.warns(mv.AccuracyWarning, match="their past goes with them"):
        mv.solve(stepper, torch.tensor([[0.0, 0], [1, 0], [1, 0]]), t1=1, steps=1, delay=1)


@pytest.mark.parametrize("recompute", [False, True])
@pytest.mark.parametrize("index", [0, slice(0, 1)])
def test_a_copy_has_paid_its_parents_running_cost(index, recompute, tilting, randn):
    stepper = mv.WithEvents(mv.Euler(tilting), mv.Resampling(1, threshold=0.9))
    x0 = randn(3, 50, 1) * torch.tensor([1, 0])
    options = {"t1": 2, "steps": 8, "recompute": recompute}
    run = mv.solve(stepper, x0, running_cost=lambda t, x, mu: x[..., index], **options)
    assert not run.final[..., 0].equal(x0[..., 0])
    assert_close(run.cost, 2 * run.final[..., index])
    assert_close(
        mv.solve(stepper, x0, running_cost=lambda mu: mu.mass, **options).cost.sum(),
        x0.new_tensor(6),
    )


def test_a_copy_has_not_crossed_the_level_of_an_inner_event(equation):
    count = mv.Crossing(
        lambda t, x, mu: x[..., :1], lambda t, x, mu, fired, u: x + fired * x.new_tensor([0, 0, 1])
    )
    inner = mv.WithEvents(mv.Euler(equation(constant_coordinates=2)), count)
    stepper = mv.WithEvents(mv.Constrained(inner, mv.Box(-9, 9)), mv.Resampling(1))
    x0 = torch.tensor([[1.0, -99, 0], [1, -99, 0], [-1, 0, 0]])
    assert mv.solve(stepper, x0, t1=1, steps=2).final[:, 2].tolist() == [0, 0, 0]


class Holder(mv.Stepper):
    def __init__(self, inner, container):
        super().__init__(inner.model)
        self.held = container([inner])

    def forward(self, t, x, increment):
        return self.held[0](t, x, increment)


NEVER = mv.Poisson(0.0, lambda t, x, mu, fired, u: x, bound=1.0)
WRAPPERS = {
    "events": lambda inner: mv.WithEvents(inner, NEVER),
    "a box around events": lambda inner: mv.Constrained(mv.WithEvents(inner, NEVER), mv.Box(-9, 9)),
    "a user's scheme": lambda inner: Holder(inner, nn.ModuleList),
    "a plain list": lambda inner: mv.Constrained(Holder(inner, list), mv.Positive()),
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_the_past_takes_the_short_way_round_a_circle_under_any_wrapper(name, equation):
    rotating = mv.Constrained(mv.Euler(equation(lambda t, x, mu: 0.2)), mv.Circle(0, 1))
    seen = {"past": lambda mu: mu.past(0.25).atoms % 1}
    x0 = torch.tensor([[0.9]], dtype=F64)
    run = mv.solve(WRAPPERS[name](rotating), x0, t1=1, steps=1, delay=1, observables=seen)
    assert run.observables["past"][-1].item() == pytest.approx(0.05)


def test_the_past_of_a_past_adds_both_delays(equation):
    seen = {"past": lambda mu: mu.past(0.25).past(0.5).mean()}
    stepper = mv.Euler(equation(lambda t, x, mu: 1.0))
    run = mv.solve(stepper, torch.zeros(2, 1), t1=1, steps=4, delay=0.75, observables=seen)
    assert run.observables["past"][-1].item() == 0.25


def test_a_save_within_a_step_takes_that_part_of_the_shared_drift(equation):
    stepper = mv.Euler(equation(shared_drift=lambda t, mu: 1.0))
    options = {"observables": {"shared": lambda mu: mu.shared}, "observe_at": [0.125], "shared": 0}
    run = mv.solve(stepper, torch.zeros(2, 1), t1=1, steps=2, **options)
    assert run.observables["shared"].item() == 0.125


def add(t, x, mu, fired, u):
    return x + fired


@pytest.mark.parametrize(
    ("event", "seed"),
    [
        (mv.Poisson(1.0, add, bound=1.0), 701),
        (mv.Poisson(0.002, add, bound=1.0), 702),
        (mv.Crossing(lambda t, x, mu: 0.5 - x, lambda t, x, mu, f, u: x - f * (1 + u), 1), 703),
    ],
)
def test_events_that_repeat_their_draws_in_a_second_window_get_a_warning(event, seed, equation):
    drift = float(isinstance(event, mv.Crossing))
    stepper = mv.WithEvents(mv.Euler(equation(lambda t, x, mu: drift)), event)
    first = mv.solve(stepper, torch.zeros(3000, 1), t1=1, steps=4, seed=seed)
    mv.solve(stepper, first, t1=2, steps=4)
    mv.solve(stepper, first.final, t1=1, steps=4, seed=seed + 100)
    with pytest.warns(RuntimeWarning, match="same seed"):
        mv.solve(stepper, first.final, t1=1, steps=4, seed=seed)


def test_a_crossing_without_any_draw_may_go_on_in_windows(equation):
    event = mv.Crossing(lambda t, x, mu: 1 - x, lambda t, x, mu, fired, u: x - 1.0 * fired)
    stepper = mv.WithEvents(mv.Euler(equation(lambda t, x, mu: 0.75)), event)
    x = torch.linspace(0, 0.2, 50).unsqueeze(-1)
    for start in range(2):
        x = mv.solve(stepper, x, t0=start, t1=start + 1, steps=4).final
    assert x[0].item() == 0.5


def test_only_a_run_that_has_gradients_is_warned_about_them(equation):
    weight = torch.ones((), requires_grad=True)

    def warnings_of(drift, level):
        event = mv.Crossing(level, lambda t, x, mu, fired, u: torch.where(fired, 0, x))
        with warnings.catch_warnings(record=True, action="always") as caught:
            mv.solve(
                mv.WithEvents(mv.Euler(equation(drift)), event), torch.zeros(3, 1), t1=2, steps=4
            )
        return [each.category for each in caught]

    assert not warnings_of(lambda t, x, mu: weight.detach(), lambda t, x, mu: 1 - x)
    assert warnings_of(lambda t, x, mu: weight, lambda t, x, mu: 1 - x) == [mv.AccuracyWarning]
    assert warnings_of(lambda t, x, mu: 1.0, lambda t, x, mu: weight - x) == [mv.AccuracyWarning]
