"""A solution says what took its steps, and why nothing faster did."""

import warnings

import pytest
import torch

import torchmv as mv
from torchmv.solver.backends.choice import IF_POSSIBLE

X0 = torch.linspace(0.1, 1, 400, dtype=torch.float64).view(-1, 1)


def solve(stepper, x0=X0, steps=4, **options):
    return mv.solve(stepper, x0, t1=0.01, steps=steps, **options)


def euler(model=mv.models.OrnsteinUhlenbeck):
    return mv.Euler(model())


def test_a_long_run_is_on_the_machine_and_has_no_reason():
    solution = solve(euler(), steps=4000)
    assert (solution.executor, solution.executor_reason) == ("machine", "")


@pytest.mark.parametrize(
    ("options", "executor", "words"),
    [
        ({"compile": False, "steps": 200}, "eager", "compile=False"),
        ({"steps": 8}, "eager", "too few steps"),
        ({"steps": 128}, "replay", "too short"),
        ({"steps": 128, "x0": X0.clone().requires_grad_()}, "replay", "no gradients"),
        ({"steps": 128, "recompute": True}, "eager", "recompute=True"),
    ],
)
def test_an_option_that_slows_a_run_is_named(options, executor, words):
    solution = solve(euler(), **options)
    assert solution.executor == executor and words in solution.executor_reason


def test_a_second_call_keeps_the_reason_of_its_recording():
    stepper = euler()
    first, second = (solve(stepper, steps=128) for _ in range(2))
    assert first.executor_reason == second.executor_reason != ""


def test_the_executor_is_the_one_that_took_most_steps(equation, machine):
    def run(last_recorded):
        model = equation(lambda t, x, mu: -x if model.plain else -x * float(x.mean()), plain=True)

        def spoil(step, t, x):
            model.plain = step < last_recorded

        return solve(mv.Euler(model), steps=10, callback=spoil)

    assert run(8).executor == "machine"
    assert run(2).executor == "eager" and "to Python" in run(2).executor_reason


def test_inductor_is_named(traced):
    solution = solve(euler(), X0.clone().requires_grad_(), compile=True)
    assert solution.executor == "inductor"


def test_prefer_warns_of_a_scheme_that_is_always_eager():
    stepper = mv.AdaptiveEuler(mv.models.Example2())
    with pytest.warns(RuntimeWarning, match="Running eagerly.*AdaptiveEuler"):
        solution = solve(stepper, compile="prefer")
    assert solution.executor == "eager" and "AdaptiveEuler" in solution.executor_reason
    with warnings.catch_warnings(action="error"):
        solve(stepper, compile="auto")
        solve(stepper, compile=IF_POSSIBLE)


def branching(t, x, mu):
    return -x if t < 0.5 else x


def special(t, x, mu):
    return -x.lgamma()


@pytest.mark.parametrize(
    ("drift", "executor", "words"),
    [(branching, "eager", "to Python"), (special, "replay", "lgamma")],
)
def test_the_users_line_is_named(drift, executor, words, equation, machine):
    solution = solve(mv.Euler(equation(drift)))
    assert solution.executor == executor and words in solution.executor_reason
    line = drift.__code__.co_firstlineno + 1
    assert solution.executor_reason.endswith(f"(test_executors.py, line {line}).")


def test_steps_count_and_not_the_pauses_between_them(equation, machine):
    model = equation(lambda t, x, mu: -x if model.plain else -x * float(x.mean()), plain=True)

    class Spoil(mv.Hook):
        def next_step(self, step):
            return max(30, step + 1)

        def __call__(self, state):
            model.plain = state.step < 30

    assert solve(mv.Euler(model), steps=40, hooks=[Spoil()]).executor == "machine"
