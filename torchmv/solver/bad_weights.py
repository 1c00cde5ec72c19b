"""Tracing the divergence of a run back to a log-weight, which no taming would mend."""

import contextlib

import torch
from torch import Tensor

from torchmv.checks.particles import ZERO_WEIGHT_ADVICE
from torchmv.errors import DivergenceError
from torchmv.events.resampling import Resampling
from torchmv.measure import weight_faults
from torchmv.snapshot import restoring_state
from torchmv.solver.backends.carrying import carrying
from torchmv.solver.backends.eager import Eager
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem

# Growth that overflows within one step starts from a larger number than this.
_MODERATE = 1e3


def name_bad_weights(error: BaseException | None, problem: Problem, finite: State) -> None:
    """Reword ``error`` if a log-weight has caused it. ``finite`` is a state from before."""
    if not isinstance(error, DivergenceError) or error.step <= finite.step:
        return
    backend = carrying(Eager(problem), problem)
    with torch.no_grad(), contextlib.suppress(Exception), restoring_state(problem.stepper):
        before = backend.advance(finite, error.step - 1)
        with weight_faults.collecting() as causes, contextlib.suppress(DivergenceError):
            after = backend.advance(before, error.step)
            causes += _stored_infinity(problem, before.x, after.x)
        if found := [each for some in problem.shards.processes.exchange(causes) for each in some]:
            error.args = (f"Step {error.step}, from t = {before.t:.6g}, fails: {found[0]}",)


def _stored_infinity(problem: Problem, before: Tensor, after: Tensor) -> list[str]:
    """A message if all that the step has spoilt is one coordinate, which it has set to −inf."""
    bad = ~after.isfinite()
    coordinates = bad.flatten(0, -2).any(0).nonzero().flatten().tolist()
    if len(coordinates) != 1 or not after[bad].isneginf().all():
        return []
    (k,), d = coordinates, after.shape[-1]
    events = [each for each in problem.stepper.modules() if isinstance(each, Resampling)]
    is_constant = k >= d - problem.stepper.model.constant_coordinates
    is_resampled = any(each.coordinate % d == k for each in events)
    is_sudden = d > 1 and bool(before[bad].abs().max() < _MODERATE)
    if not (is_constant or is_resampled or is_sudden):
        return []
    return [f"it sets coordinate {k} to -inf, but particles must stay finite. {ZERO_WEIGHT_ADVICE}"]
