"""The warning that a gradient misses the timing of events."""

import torch

from torchmv import _torch
from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Event
from torchmv.solver.problem import Problem


def warn_of_missed_timing(problem: Problem) -> None:
    """Warn if a run takes gradients, and what they are taken in may decide when events happen."""
    events = [each for each in problem.stepper.modules() if isinstance(each, Event)]
    forward = _torch.in_transform() or _torch.in_dual_level()
    if not (events and (forward or torch.is_grad_enabled())):
        return
    with trial(problem.stepper) as state:
        tracked = problem.trainable or any(z.requires_grad for z in (problem.x0, *state.tensors))
        if not (forward or tracked):
            return
        names = {type(each).__name__ for each in events if each.has_moving_times(problem.probe)}
    if names:
        warn_caller(
            f"This run tracks gradients through {' and '.join(sorted(names))}. A pathwise gradient "
            "holds fixed which particles an event picks and when, so it misses the timing of "
            "events, and is biased however small the step. Use difference quotients on one seed, "
            "or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )
