"""The warning that a gradient misses the timing of events."""

import torch

from torchmv.coefficients.trial import trial
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.events.event import Event
from torchmv.solver.problem import Problem


def warn_of_missed_timing(problem: Problem) -> None:
    """Warn if a run takes gradients, and what they are taken in may decide when events happen."""
    events = [each for each in problem.stepper.modules() if isinstance(each, Event)]
    if not (events and torch.is_grad_enabled()):
        return
    trained = any(value.requires_grad for value in problem.stepper.parameters())
    if not (trained or problem.trainable or problem.x0.requires_grad):
        return
    with trial(problem.stepper):
        names = {type(each).__name__ for each in events if each.has_moving_times(problem.probe)}
    if names:
        warn_caller(
            f"This run tracks gradients through {' and '.join(sorted(names))}. A pathwise gradient "
            "holds fixed which particles an event picks and when, so it misses the timing of "
            "events, and is biased however small the step. Use difference quotients on one seed, "
            "or torch.no_grad() if no gradient is wanted.",
            AccuracyWarning,
        )
