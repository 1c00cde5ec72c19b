"""The ways to solve a problem in parts. Each takes the arguments that all its calls share."""

import shutil
from unittest import mock

import torchmv as mv
from random_models import timing
from random_models.problem import Callback


def at_once(outcome, problem, **shared):
    outcome.keep(mv.solve(problem.stepper, problem.x0, **problem.options, **shared))


def in_two_calls(outcome, problem, steps, **shared):
    """The second call takes over the delay and the shared state after so many ``steps``."""
    r = problem.recipe
    options = {k: v for k, v in problem.options.items() if k not in timing.grid(r)} | shared
    earlier = mv.solve(problem.stepper, problem.x0, **options, **timing.grid(r, last=steps))
    rest = {name: options[name] for name in options.keys() - {"delay", "shared"}}
    outcome.keep(mv.solve(problem.stepper, earlier, **rest, **timing.grid(r, first=steps)))
    outcome.values["state: steps"] += earlier.steps
    if r.running_cost:
        outcome.values["cost"] = earlier.cost + outcome.values["cost"]


def with_checkpoint(outcome, problem, file, fail_at=None, **shared):
    """Return the steps at which the callback was called. The one at ``fail_at`` cuts the power."""
    r, callback = problem.recipe, Callback(problem, fail_at)
    if r.dial is None:
        problem.turn = lambda value: None
    saving = {"callback": callback, "checkpoint": mv.Checkpoint(file, r.callback_every)}
    outcome.keep(mv.solve(problem.stepper, problem.x0, **problem.options | saving, **shared))
    return callback.steps


def leaving_checkpoint(outcome, problem, file, step, **shared):
    """Run to the end, and leave in ``file`` what a power cut at ``step`` would have left.

    A real failure would make a group of processes unusable.
    """

    def copy(self, now, t, x):
        if now == step and shared["group"].rank() == 0:
            shutil.copy(whole, file)
        call(self, now, t, x)

    whole, call = file.with_name("whole.pt"), Callback.__call__
    with mock.patch.object(Callback, "__call__", copy):
        with_checkpoint(outcome, problem, whole, **shared)
