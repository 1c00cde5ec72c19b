import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchmv as mv

F64 = torch.float64
X0 = torch.linspace(0.5, 1.5, 6, dtype=F64).view(2, 3, 1)


def scheme_1():
    return mv.Milstein(mv.models.Example3(), taming=mv.Taming())


def test_only_what_is_asked_for_is_kept():
    solution = mv.solve(scheme_1(), X0, t1=1, steps=4)
    assert solution.final.shape == X0.shape and solution.final.dtype == F64
    assert (solution.xs, solution.observables, solution.cost) == (None, {}, None)


def test_states_observables_and_the_callback_agree():
    calls, times = [], [1, 1.5, 2, 2.25]
    solution = mv.solve(
        scheme_1(),
        X0,
        t0=1,
        t1=2.25,
        steps=5,
        save_at=times,
        observables={"mean": lambda mu: mu.mean(), "scaled": lambda t, x, mu: t * x},
        callback=lambda *call: calls.append(call),
        callback_every=2,
    )
    assert solution.ts.tolist() == times
    assert [call[:2] for call in calls] == [(2, 1.5), (4, 2), (5, 2.25)]
    assert solution.xs.equal(torch.stack([X0, *(call[2] for call in calls)]))
    assert_close(solution.observables["mean"], solution.xs.mean(-2, keepdim=True))
    assert_close(solution.observables["scaled"], solution.ts.view(-1, 1, 1, 1) * solution.xs)


@pytest.mark.parametrize("method", ["legendre", "wiktorsson"])
def test_extra_save_times_leave_the_final_bits_alone(method):
    options = {"t1": 1, "steps": 4, "noise": mv.BrownianPath(0, 12, method)}
    saving = mv.solve(scheme_1(), X0, save_at=torch.linspace(0, 1, 13), **options)
    assert saving.final.equal(mv.solve(scheme_1(), X0, **options).final)
    assert saving.xs[-1].equal(saving.final) and saving.levy_area == method


def test_a_replica_is_a_run_of_its_own():
    together = mv.solve(scheme_1(), X0, t1=1, steps=8, seed=3).final
    alone = mv.solve(scheme_1(), X0[1], t1=1, steps=8, noise=mv.BrownianPath(3, 8).from_replica(1))
    assert_close(together[1], alone.final, rtol=0, atol=1e-13)


def test_time_advances_under_float32_particles(equation):
    stepper = mv.Euler(equation(lambda t, x, mu: (t - 2048) * 1e4))
    final = mv.solve(stepper, torch.zeros(1, 1), t0=2048, t1=2048.001, steps=10).final
    assert final.dtype == torch.float32 and final.item() == pytest.approx(45e-4, rel=1e-5)


def test_a_time_between_steps_is_not_interpolated(equation):
    stepper, x0 = mv.Euler(equation(diffusion=lambda *_: 1.0)), torch.zeros(20_000, 1)
    middle = mv.solve(stepper, x0, t1=1, steps=1, noise=mv.BrownianPath(0, 2), save_at=[0.5]).xs
    assert middle.var() == pytest.approx(0.5, rel=0.04)


def test_a_time_between_steps_follows_the_continuous_scheme(randn):
    dW, y = randn(8, 3, 1) / 8**0.5, X0[0]
    stepper = mv.Milstein(mv.models.Example1(), taming=mv.Taming())
    solution = mv.solve(stepper, y, t1=1, steps=2, noise=mv.SampledPath(dW), save_at=[0.5, 0.875])
    y, part = solution.xs[0], dW[4:7]
    drift = 1.125 * y - y**3 + 0.5 * y.mean()
    inner = (part.cumsum(0) - part / 2).sum(1, keepdim=True)
    integrals = (inner * part).sum(0) - 0.375 / 2
    tamed = drift / (1 + 0.5 * drift.abs())  # by the whole step, not by its part
    assert_close(solution.xs[1], y + 0.375 * tamed + y.mean() * (part.sum(0) + integrals / 3))


@pytest.mark.parametrize("method", ["legendre", "mrongowius-roessler"])
def test_areas_between_steps_are_those_of_the_path(equation, method):
    model = equation(diffusion=lambda t, x, mu: torch.cat([1 + 0 * x[..., :1], x[..., :1]], -1))
    options = {"t1": 1, "noise": mv.BrownianPath(1, 6, method), "save_at": [1 / 6, 1 / 3, 5 / 6]}
    x0 = torch.zeros(3, 2, dtype=F64)  # Milstein's scheme is exact for this model
    assert_close(*(mv.solve(mv.Milstein(model), x0, steps=n, **options).xs for n in (2, 6)))


def test_the_running_cost_is_the_left_point_sum(equation):
    stepper, x0 = mv.Euler(equation(lambda *_: 1.0)), torch.zeros(2, 1)
    solution = mv.solve(stepper, x0, t1=2, steps=4, running_cost=lambda t, x, mu: t * x)
    assert solution.cost.flatten().tolist() == [0.5 * (0.25 + 1 + 2.25)] * 2


@pytest.mark.parametrize("steps", [6, 1000])
def test_a_blow_up_is_located(equation, steps):
    x = x0 = torch.tensor([[10.0], [0.1], [-10.0]], dtype=F64)
    with pytest.raises(mv.DivergenceError, match="2 of 3.*step 6.*taming") as caught:
        mv.solve(mv.Euler(equation(lambda t, x, mu: -(x**3))), x0, t1=steps / 10, steps=steps)
    for _ in range(5):
        x = x - 0.1 * x**3
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.step, error.time, error.count) == (6, pytest.approx(0.6), 2)
    assert_close(error.state, x)


def test_huge_but_finite_particles_are_no_blow_up(equation):
    x0 = torch.full((4, 1), 3e38)
    assert mv.solve(mv.Euler(equation()), x0, t1=1, steps=2).final.equal(x0)


@pytest.mark.parametrize("progress", [True, None])
def test_the_progress_bar_is_shown_on_request(progress, capsys):
    mv.solve(scheme_1(), X0, t1=1, steps=2, progress=progress)
    assert ("step" in capsys.readouterr().err) == bool(progress)


TENTHS = torch.linspace(0, 1, 11)


@pytest.mark.parametrize(
    ("t1", "steps", "times"),
    [
        (1, 10, TENTHS.tolist()),
        (1, 10, list(TENTHS)),
        (3, 10, 3 * TENTHS.double()),
        (1, 10, np.linspace(1, 0, 11)[::-1]),
        (torch.tensor(0.3), 3, [0, 0.1, 0.2, 0.3]),
        (1, 3, [0, 0.3333333, 0.6666667, 1]),
        (30, 300, np.cumsum([0] + [0.1] * 300)),
        (3, 300, np.cumsum([0] + [0.01] * 300, dtype=np.float32)),
    ],
)
def test_times_may_miss_the_grid_by_rounding(equation, t1, steps, times):
    stepper = mv.Euler(equation(lambda *_: 1.0))
    solution = mv.solve(stepper, torch.zeros(1, 1, dtype=F64), t1=t1, steps=steps, save_at=times)
    exact = torch.linspace(0, float(t1), steps + 1, dtype=F64)
    assert_close((solution.ts, solution.xs.flatten()), (exact, exact), rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("t0", "time"), [(0, 0.1001), (0, torch.tensor(0.1001)), (1e6, 1e6 + 0.125)]
)
def test_a_time_that_misses_the_grid_by_more_is_not_moved_onto_it(t0, time):
    options = {"t0": t0, "t1": t0 + 1, "steps": 10, "save_at": time}
    assert mv.solve(scheme_1(), X0, **options).ts.item() == float(time)
    with pytest.raises(ValueError, match="not on the path's grid"):
        mv.solve(scheme_1(), X0, noise=mv.SampledPath(X0.new_zeros(10, *X0.shape)), **options)


def test_a_run_backwards_is_told_how_to_reverse_time():
    with pytest.raises(ValueError, match="To reverse time.*from 0 to 2"):
        mv.solve(scheme_1(), X0, t0=3, t1=1, steps=4)
