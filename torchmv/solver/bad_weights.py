"""Tracing the divergence of a run back to a log-weight, which no taming would mend."""

import contextlib

import torch
from torch import Tensor

from torchmv.checks.particles import ZERO_WEIGHT_ADVICE
from torchmv.checks.probe import ProbeMeasure
from torchmv.coefficients.trial import trial
from torchmv.coefficients.values import as_time, drift_at
from torchmv.errors import DivergenceError
from torchmv.events.resampling import Resampling
from torchmv.measure import weight_faults
from torchmv.measure.values import Function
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
            causes += _undefined_rate(problem, before)
            after = backend.advance(before, error.step)
            causes += _stored_infinity(problem, before.x, after.x)
        if found := [each for some in problem.shards.processes.exchange(causes) for each in some]:
            error.args = (f"Step {error.step}, from t = {before.t:.6g}, fails: {found[0]}",)


class _NotingWeights(ProbeMeasure):
    """A measure that notes the calls with log-weights."""

    def __init__(self, atoms: Tensor) -> None:
        super().__init__(atoms)
        self.calls: list[str] = []  # Derived measures share the list.

    def _log_weights(self, name: str, given: Function | Tensor) -> Tensor:
        self.calls.append(name)
        return super()._log_weights(name, given)


def _undefined_rate(problem: Problem, before: State) -> list[str]:
    """A message if a model with weights has a drift that is not finite in one coordinate alone."""
    x, mu = before.x, _NotingWeights(before.x)
    try:
        with weight_faults.collecting() as earlier_causes, trial(problem.stepper):
            drift = drift_at(problem.stepper.model, as_time(before.t, x), x, mu)
    except Exception:  # The model may need the particles of all processes.
        return []
    bad = ~drift.expand(*x.shape[:-1], -1).isfinite()
    coordinates = bad.flatten(0, -2).any(0).nonzero().flatten().tolist()
    if earlier_causes or len(coordinates) != 1 or x.shape[-1] == 1:
        return []
    (k,) = coordinates
    others = torch.cat([x[..., :k], x[..., k + 1 :]], -1)
    values = drift.expand_as(bad)[bad]
    is_weight = mu.calls or _is_resampled(problem, k) or values.isneginf().all()
    if not is_weight or max(others.abs().max(), x[..., k][bad[..., k]].abs().max()) >= _MODERATE:
        return []
    return [
        f"the drift of coordinate {k} is {values[0].item()} for {len(values)} of the particles, "
        "but particles must stay finite. Check the function there. If the coordinate is a "
        "log-weight, a drift of -1e9 gives such a particle the weight 0."
    ]


def _is_resampled(problem: Problem, coordinate: int) -> bool:
    events = [each for each in problem.stepper.modules() if isinstance(each, Resampling)]
    return any(each.coordinate % problem.x0.shape[-1] == coordinate for each in events)


def _stored_infinity(problem: Problem, before: Tensor, after: Tensor) -> list[str]:
    """A message if all that the step has spoilt is one coordinate, which it has set to −inf."""
    bad = ~after.isfinite()
    coordinates = bad.flatten(0, -2).any(0).nonzero().flatten().tolist()
    if len(coordinates) != 1 or not after[bad].isneginf().all():
        return []
    (k,), d = coordinates, after.shape[-1]
    is_constant = k >= d - problem.stepper.model.constant_coordinates
    is_sudden = d > 1 and bool(before[bad].abs().max() < _MODERATE)
    if not (is_constant or _is_resampled(problem, k) or is_sudden):
        return []
    return [f"it sets coordinate {k} to -inf, but particles must stay finite. {ZERO_WEIGHT_ADVICE}"]
