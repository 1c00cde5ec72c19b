"""The warning that a gradient misses the timing of events."""

import contextlib

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchmv import _torch
from torchmv.checks.probe import ProbeMeasure
from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Event
from torchmv.measure.surroundings import within
from torchmv.solver.problem import Problem
from torchmv.solver.record import Solution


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


def _has_gradient(value: object) -> bool:
    if not isinstance(value, Tensor):
        return False
    return value.requires_grad or unpack_dual(value).tangent is not None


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
