"""Uneven steps, saving at any time, stopping, recorded inputs, delay and shared state."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
TIMES = [0.0, 0.01, 0.3, 0.37, 1.0]


def zeros(*shape):
    return torch.zeros(shape, dtype=F64)


@pytest.fixture
def brownian(equation):
    return mv.Euler(equation(diffusion=lambda t, x, mu: 1.0))


def test_even_times_give_the_ordinary_run():
    stepper, x0 = mv.Milstein(mv.models.Example3()), zeros(9, 1) + 1
    expected = mv.solve(stepper, x0, t0=1, t1=2, steps=10).final
    for times in (torch.linspace(1, 2, 11), np.linspace(1, 2, 11)):
        assert mv.solve(stepper, x0, times=times).final.equal(expected)


def test_uneven_steps_have_their_own_lengths(equation):
    stepper = mv.Euler(equation(lambda t, x, mu: t - x), mv.Taming())
    kept = {"observables": {"x": lambda mu: mu.mean()}, "running_cost": lambda t, x, mu: t}
    solution, x, cost = mv.solve(stepper, zeros(1, 1) + 0.01, times=TIMES, **kept), [0.01], 0
    for t, dt in zip(TIMES, np.diff(TIMES), strict=False):
        x.append(x[-1] + dt * (t - x[-1]) / (1 + dt * abs(t - x[-1])))
        cost += t * dt
    assert solution.observables["x"].flatten().tolist() == pytest.approx(x)
    assert (solution.ts.tolist(), solution.cost, solution.steps) == (TIMES, pytest.approx(cost), 4)


@pytest.mark.parametrize("resolution", [4, 12])
def test_the_noise_and_the_areas_of_uneven_steps(resolution, equation):
    def diffusion(t, x, mu):  # The third coordinate is ∫ W¹ dW².
        rows = torch.eye(2, dtype=F64).expand(*x.shape[:-1], 2, 2)
        return torch.cat([rows, x[..., :1, None] * rows[..., 1:, :]], -2)

    stepper, noise = (
        mv.Milstein(equation(None, diffusion, noise="general")),
        mv.BrownianPath(0, resolution),
    )
    xs = mv.solve(stepper, zeros(40000, 3), times=TIMES, noise=noise, save_at=TIMES).xs
    times = torch.tensor(TIMES, dtype=F64)
    assert_close(xs[..., 0].diff(dim=0).var(-1), times.diff(), rtol=0.03, atol=0)
    assert_close(xs[..., 2].var(-1), times**2 / 2, rtol=0.07, atol=0)


def test_times_on_a_path_s_grid_take_that_path(brownian, randn):
    for noise in (mv.BrownianPath(0, 100), mv.SampledPath(randn(100, 5, 1))):
        found = mv.solve(brownian, zeros(5, 1), times=TIMES, noise=noise, save_at=[0.2, 1])
        expected = mv.solve(brownian, zeros(5, 1), t1=1, steps=100, noise=noise, save_at=[0.2, 1])
        assert_close(found.xs, expected.xs)
    dW = randn(4, 5, 1)
    assert_close(
        mv.solve(brownian, zeros(5, 1), times=TIMES, noise=mv.SampledPath(dW)).final, dW.sum(0)
    )


def test_uneven_halves_give_the_whole_run(brownian):
    half = mv.solve(brownian, zeros(5, 1), times=TIMES[:3])
    whole = mv.solve(brownian, zeros(5, 1), times=TIMES)
    assert_close(mv.solve(brownian, half, times=TIMES[2:]).final, whole.final)


def test_saved_times_off_the_grid_are_brownian(brownian):
    times = [0.12, 0.1234567, 0.1281, 0.13]
    solution = mv.solve(brownian, zeros(10**5, 1), t1=0.2, steps=20, save_at=times)
    increments = solution.xs.squeeze(-1).diff(dim=0)
    assert solution.ts[1] == 0.1234567
    assert solution.xs[1].var().item() == pytest.approx(0.1234567, rel=0.018)
    expected = torch.tensor(times, dtype=F64).diff().diag()
    assert_close(increments.cov(), expected, rtol=0.018, atol=5e-5)
    assert solution.final.equal(mv.solve(brownian, zeros(10**5, 1), t1=0.2, steps=20).final)
    alone = mv.solve(
        brownian, zeros(9, 1), t1=0.2, steps=2, noise=mv.BrownianPath(0, 20), save_at=0.1281
    )
    assert_close(alone.xs[0], solution.xs[2, :9])


@pytest.mark.parametrize("scheme", [mv.Milstein, mv.AdaptiveMilstein])
def test_a_time_off_the_grid_keeps_the_order(scheme, brownian, equation):
    options = {"t1": 1, "noise": mv.BrownianPath(0, 64), "save_at": 0.777}
    w = mv.solve(brownian, zeros(500, 1), steps=1, **options).xs
    stepper = scheme(equation(diffusion=lambda t, x, mu: x + 0 * mu.mean()))
    coarse, fine = (
        (mv.solve(stepper, zeros(500, 1) + 1, steps=n, **options).xs - (w - 0.777 / 2).exp()).norm()
        for n in (8, 64)
    )
    assert math.log(coarse / fine, 8) == pytest.approx(1, abs=0.15)


def consensus(equation):
    return mv.Euler(equation(lambda t, x, mu: mu.mean() - x)), torch.tensor(
        [[1.0], [-1.0]]
    ).double()


def settled(mu):
    return mu.var() < 1e-4


@pytest.mark.parametrize("path", [None, "replayed", "machine", "traced"])
def test_a_run_stops_when_all_replicas_have_settled(path, equation, request):
    path and request.getfixturevalue(path)
    (stepper, x0), seen = consensus(equation), []
    solution = mv.solve(
        stepper,
        torch.stack([x0 / 5, x0]),
        t1=10,
        steps=1000,
        stop=settled,
        compile={None: False, "traced": True}.get(path, "auto"),
        save_at=[1, 4.59, 4.595, 7],
        observables={"var": lambda mu: mu.var()},
        observe_at=np.arange(1001) / 100,
        running_cost=lambda mu: 1 + 0 * mu.var(),
        callback=lambda step, t, x: seen.append(step),
        callback_every=200,
    )
    assert (solution.steps, seen) == (459, [200, 400, 459])
    assert solution.ts.tolist() == pytest.approx([1, 4.59]) and len(solution.xs) == 2
    assert len(solution.observables["var"]) == len(solution.observed_at) == 460
    assert_close((solution.final[1], solution.cost), (0.99**459 * x0, zeros(2, 1, 1) + 4.59))


def test_a_stopped_run_stays_stopped_in_its_checkpoint_and_can_be_continued(brownian, tmp_path):
    options = {"t1": 1, "steps": 10, "stop": lambda t, x, mu: t > 0.35}
    first, again = (
        mv.solve(brownian, zeros(5, 1), checkpoint=tmp_path / "run.pt", **options) for _ in range(2)
    )
    assert first.steps == again.steps == 4 and first.final.equal(again.final)
    whole = mv.solve(brownian, zeros(5, 1), t1=1, steps=10)
    assert_close(mv.solve(brownian, again, t1=1, steps=6).final, whole.final)


def test_a_series_interpolates_and_holds(randn):
    times, values, t = randn(9).abs().cumsum(0), randn(9, 3), torch.linspace(0, 1, 50).double()
    t = times[0] + t * (times[-1] - times[0])
    linear = np.stack([np.interp(t, times, column) for column in values.T], -1)
    assert_close(mv.Series(times, values)(t), torch.from_numpy(linear))
    held = values[np.searchsorted(times, t + 1e-12, "right") - 1]
    assert mv.Series(times.numpy(), values.numpy(), "previous")(t).equal(held)


@pytest.mark.parametrize("path", [None, "replayed", "machine", "traced"])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_series_is_read_at_its_knots_on_every_path(path, dtype, equation, request):
    path and request.getfixturevalue(path)
    series = mv.Series(torch.linspace(0, 3, 31, dtype=dtype), torch.arange(31), "previous").to(
        dtype
    )
    stepper = mv.Euler(equation(lambda t, x, mu: series(t), series=series))
    mode = {None: False, "traced": True}.get(path, "auto")
    final = mv.solve(stepper, torch.zeros(2, 1, dtype=dtype), t1=3, steps=30, compile=mode).final
    assert final.flatten().tolist() == pytest.approx([43.5, 43.5])
    with pytest.raises(ValueError, match="outside its times from 0 to 3"):
        mv.solve(stepper, torch.zeros(2, 1, dtype=dtype), t1=4, steps=30, compile=mode)


@pytest.mark.parametrize("compile", [False, True])
def test_gradients_reach_a_series(compile, equation, traced):
    series = mv.Series([0, 1], nn.Parameter(zeros(2, 1)))
    stepper = mv.Euler(equation(lambda t, x, mu: series(t), series=series))
    mv.solve(stepper, zeros(1, 1), t1=1, steps=4, compile=compile).final.backward()
    assert series.values.grad.flatten().tolist() == [0.625, 0.375]


@pytest.mark.parametrize("scheme", [mv.Euler, mv.Milstein, mv.SplitStep, mv.AdaptiveEuler])
def test_a_delayed_mean(scheme, equation):
    model = equation(lambda t, x, mu: -mu.past(1.0).mean(), lambda t, x, mu: 1.0)
    final = mv.solve(scheme(model), zeros(20000, 1) + 1, t1=2, steps=101, delay=1).final
    assert final.mean().item() == pytest.approx(-0.5, abs=0.01 + 4 * (2 / 20000) ** 0.5)


def test_a_particle_s_own_past_is_interpolated_on_uneven_steps(equation, randn):
    x0, tau = randn(2, 3, 1), torch.tensor(0.2, dtype=F64, requires_grad=True)
    stepper = mv.Euler(equation(lambda t, x, mu: -mu.past(tau).atoms))

    def factor(tau):
        factors = [1.0]
        for k, dt in enumerate(np.diff(TIMES)):
            factors.append(factors[-1] - dt * np.interp(TIMES[k] - tau, TIMES[: k + 1], factors))
        return factors[-1]

    final = mv.solve(stepper, x0, times=TIMES, delay=0.25).final
    assert_close(final, factor(0.2) * x0)
    slope = (factor(0.201) - factor(0.199)) / 0.002
    assert_close(torch.autograd.grad(final.sum(), tau)[0], slope * x0.sum())


def test_the_past_on_a_circle_takes_the_short_way(equation):
    stepper = mv.Constrained(mv.Euler(equation(lambda t, x, mu: 1.0)), mv.Circle(0, 4))
    past = {"past": lambda mu: mu.past(0.5).atoms % 4}
    solution = mv.solve(stepper, zeros(1, 1), t1=5, steps=5, delay=0.5, observables=past)
    assert solution.observables["past"].flatten().tolist() == [0, 0.5, 1.5, 2.5, 3.5, 0.5]


def test_history_is_kept_for_the_longest_delay_only(equation):
    class Lengths(mv.Hook):
        def __call__(self, state):
            kept.append(len(state.carried))

    stepper, kept = mv.Euler(equation(lambda t, x, mu: mu.past(0.5).mean())), []
    mv.solve(stepper, zeros(3, 1), t1=10, steps=100, delay=0.5, hooks=[Lengths()])
    assert max(kept) in (5, 6)


def test_a_shared_state(equation):
    model = equation(
        lambda t, x, mu: mu.shared + 1 - 2 * x,
        lambda t, x, mu: 2**0.5,
        shared_drift=lambda t, mu: mu.mean() - mu.shared,
    )
    solution = mv.solve(mv.Euler(model), zeros(4, 5000, 1), t1=2, steps=200, shared=0.0)
    assert solution.shared.shape == (4, 1, 1)
    assert solution.shared.mean().item() == pytest.approx(0.455504, abs=0.015)
    model.diffusion = lambda t, x, mu: 0.0
    exact = mv.solve(mv.Euler(model), zeros(1, 1), t1=2, steps=2000, shared=0.0).shared
    assert exact.item() == pytest.approx(0.455504, abs=1e-4)


def past(tau):
    return lambda t, x, mu: mu.past(tau).mean()


STEPS = {"t1": 1, "steps": 4}
REFUSED = {
    "times must increase, but 0.5 follows 0.5": ({}, {"times": [0, 0.5, 0.5]}),
    "takes the place of": ({}, {"times": TIMES, "steps": 4}),
    "or else times": ({}, {"t1": 1}),
    "not on the path's grid of 7": ({}, {"times": TIMES, "noise": mv.BrownianPath(0, 7)}),
    "unequal steps": ({}, {"times": TIMES, "compile": True}),
    "must return booleans": ({}, {**STEPS, "stop": lambda mu: mu.var()}),
    "Pass delay=0.5": ({"drift": past(0.5)}, STEPS),
    "outside the history": ({"drift": past(0.5)}, {**STEPS, "delay": 0.4}),
    "delay= cannot be compiled": ({}, {**STEPS, "delay": 1, "compile": True}),
    "The diffusion calls mu.past": ({"diffusion": past(0.5)}, {**STEPS, "delay": 1}),
    "on the ordinary measure": (
        {"drift": lambda t, x, mu: mu.map(torch.sin).past(1).mean()},
        {**STEPS, "delay": 1},
    ),
    "Pass shared=value": ({"drift": lambda t, x, mu: mu.shared}, STEPS),
    "shared must be a number": ({}, {**STEPS, "shared": zeros(3, 1)}),
    "shared_drift returned": ({"shared_drift": lambda t, mu: mu.atoms}, {**STEPS, "shared": 0}),
    "shared_drift mixes": ({"shared_drift": lambda t, mu: mu.atoms.mean()}, {**STEPS, "shared": 0}),
    "shared state is not finite": (
        {"shared_drift": lambda t, mu: 1 / mu.shared},
        {**STEPS, "shared": 0},
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message, equation):
    methods, options = REFUSED[message]
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        mv.solve(mv.Milstein(equation(**methods)), zeros(2, 3, 1), **options)


def test_a_continued_run_cannot_reach_further_back_than_the_first(brownian):
    earlier = mv.solve(brownian, zeros(3, 1), t1=1, steps=10, delay=0.2)
    with pytest.raises(ValueError, match="no history as long as delay=0.5"):
        mv.solve(brownian, earlier, t1=2, steps=10, delay=0.5)


@pytest.mark.parametrize("times", [[0], [0, 1, 2], [1, 0], [0, math.nan]])
def test_a_bad_series_is_refused(times):
    with pytest.raises(ValueError, match="Series"):
        mv.Series(times, zeros(2))


def test_only_rounding_moves_a_time(equation):
    clock = mv.Euler(equation(lambda t, x, mu: 1.0))
    for times, saves in (
        (np.r_[0, np.geomspace(1e-2, 1e6, 30)], [0.1, 0.5, 1, 10]),
        (1.7e9 + np.array([0, 1000, 2009, 3000]), [1.7e9 + 2009]),
        (np.arange(1001), [0.0005]),
    ):
        found = mv.solve(clock, zeros(1, 1), times=times, save_at=saves).xs.flatten()
        assert found.tolist() == pytest.approx(np.subtract(saves, times[0]))
    assert mv.Series([0, 1, 1e9], [0, 1, 1], "previous")(0.999) == 0
    assert mv.Series(range(300000), range(300000))(5.01).item() == pytest.approx(5.01)
    assert mv.Series([0, 0.1], [0, 1], "previous")(torch.tensor(0.1)) == 1


def test_the_past_is_a_copy_that_detaches_with_the_particles(equation, randn):
    gain, x0 = torch.ones((), dtype=F64, requires_grad=True), randn(3, 1)
    stepper = mv.Euler(equation(lambda t, x, mu: gain * mu.past(2).atoms))
    first, start = mv.solve(stepper, x0, t1=1, steps=2, delay=2), x0.clone()
    first.final.sum().backward()
    x0.zero_()
    final = mv.solve(stepper, replace(first, final=first.final.detach()), t1=3, steps=4).final
    final.sum().backward()
    assert_close(final, 4.25 * start)


def test_an_adaptive_scheme_divides_the_noise_up_to_a_saved_time(equation):
    stepper = mv.AdaptiveEuler(equation(lambda t, x, mu: -200 * x, lambda t, x, mu: 1.0))
    xs = mv.solve(stepper, zeros(2000, 1), t1=0.2, steps=2, save_at=[0.1499, 0.15, 0.175, 0.2]).xs
    assert_close(xs.var(1), xs[-1].var().expand(4, 1), rtol=0.4, atol=0)


def test_a_time_within_a_step_sees_what_a_callback_has_changed_before_it(equation):
    model = equation(lambda t, x, mu: model.speed, speed=0.0)
    options = {"save_at": [1, 1.5, 2], "callback": lambda *_: setattr(model, "speed", 1.0)}
    xs = mv.solve(mv.Euler(model), zeros(1, 1), t1=2, steps=2, **options).xs
    assert xs.flatten().tolist() == [0, 0.5, 1]
