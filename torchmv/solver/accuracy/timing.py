"""The warnings that a gradient misses the timing of events, or of the end of a run."""

import contextlib
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import TorchFunctionMode

from torchmv import _torch
from torchmv.checks.probe import ProbeMeasure
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import as_time
from torchmv.derivatives.dataflow import tensors_in
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Event
from torchmv.measure.surroundings import within
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Solution
from torchmv.solver.stopping import Stopping

# A run has settled if, at its last speed, all its time would add this share to the way it has come.
_SETTLED = 0.05


def warn_of_missed_timing(problem: Problem, solution: Solution) -> None:
    """Warn if a run has gradients, and what they are taken in may decide when events happen."""
    events = [each for each in problem.stepper.modules() if isinstance(each, Event)]
    forward = _torch.in_transform() or _torch.in_dual_level()
    if not (events and (forward or torch.is_grad_enabled())):
        return
    results = solution.final, solution.xs, solution.shared
    tracked = _torch.in_transform() or any(map(_has_gradient, results))
    with within(problem.carried.for_checks(problem.driver.grid.t0)), trial(problem.stepper):
        names = {
            type(each).__name__
            for each in events
            if (tracked or _is_trained(each, problem)) and each.has_moving_times(problem.probe)
        }
    if names:
        warn_caller(
            f"This run tracks gradients through {' and '.join(sorted(names))}. A pathwise gradient "
            "holds fixed which particles an event picks and when, so it misses the timing of "
            "events, and is biased however small the step. Use difference quotients on one seed, "
            "or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )


def warn_of_missed_stop(stopping: Stopping, last: State) -> None:
    """Warn if ``stop`` has cut a run short at a time that depends on what has a gradient."""
    if not last.stopped or last.step == last.grid.steps:
        return
    results = last.x, last.shared, last.carried.get("cost")
    if not any(map(_has_gradient, results)) or _has_settled(stopping, last):
        return
    problem, reader = stopping.problem, _GradientReader()
    # A rule that calls NumPy raises once its argument has a gradient.
    with problem.carried.around(last), trial(stopping.rule), contextlib.suppress(Exception):
        arguments = as_time(last.t, last.x), last.x, problem.driver.system.measure(last.x)
        with reader:
            stopping.rule(*arguments)
    if reader.has_read:
        warn_caller(
            f"This run tracks gradients, and stop has ended it at t = {last.t:.6g}. A pathwise "
            "gradient holds that time fixed, so it misses how the stopping time changes, and is "
            "biased however small the step. Use a fixed t1, difference quotients on one seed, or "
            "torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )


def _has_settled(stopping: Stopping, last: State) -> bool:
    """Whether the results have all but stopped moving, so that the time does not matter."""
    if (previous := stopping.previous) is None:
        return False
    problem, before, now = stopping.problem, previous.tensors(), last.tensors()
    courses = [(problem.x0, previous.x, last.x)]
    for name in {"shared", "cost"} & now.keys():
        start = problem.carried.start.get(name, torch.zeros_like(now[name]))
        courses.append((start, before[name], now[name]))
    steps = (last.t - last.grid.t0) / (last.t - previous.t)

    def size(change: Tensor) -> Tensor:
        return torch.atleast_2d(change.detach()).abs().mean(-2)

    return not any(
        _torch.any_set(steps * size(c - b) > _SETTLED * size(c - a)) for a, b, c in courses
    )


class _GradientReader(TorchFunctionMode):
    """Notes whether the block uses the values of a tensor that has a gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.has_read = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        reads_shape = name in ("__get__", "size", "dim") or name.startswith("new_")
        if not reads_shape and any(map(_has_gradient, tensors_in(args))):
            self.has_read = True
        return func(*args, **(kwargs or {}))


def _has_gradient(value: object) -> bool:
    if not isinstance(value, Tensor):
        return False
    return _torch.needs_gradient(value) or unpack_dual(value).tangent is not None


def _is_trained(event: Event, problem: Problem) -> bool:
    """Whether a function of the event has a gradient, which need not reach the particles."""
    t = problem.probe.times[0]
    # A function with values for each particle needs all of them.
    for x in (problem.probe.x, problem.x0):
        with contextlib.suppress(Exception):
            mu = ProbeMeasure(x)
            mu.prepare(t, problem.stepper.model.constant_coordinates)
            return any(_has_gradient(f(t, x, mu)) for f in event.functions().values())
    return problem.trainable
