"""Try a model on a few particles before a run, unless it has passed and not changed since."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.mistakes import (
    find_mistakes,
    ignored_common_noise,
    refuse_torchsde_methods,
    warn_each,
)
from torchmv.checks.probe import SAMPLE_SIZES, Probe
from torchmv.coefficients.trial import trial
from torchmv.noise.grid import Grid
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import Snapshot

# Checks are cached only if the model and the sampled particles each have at most this many numbers.
_MOST_KEPT = 2**14


@dataclass
class _Passed:
    """A stepper's last checks, which hold while it and their ``conditions`` stay as they are.

    The stepper holds this, so the two are collected together.
    """

    conditions: list[object]
    probe: Probe
    mistakes: list[str]
    state: Snapshot | None = None

    def holds(self, conditions: list[object] | None) -> bool:
        return self.state is not None and self.conditions == conditions and not self.state.changed()


def check_model(stepper: Stepper, x0: Tensor, grid: Grid) -> Probe:
    """Try the model on a few particles, at the first, a middle and the last step.

    The result is cached, so a loop over seeds checks the model only once.
    """
    times = [grid.time(step) for step in sorted({0, grid.steps // 2, grid.steps - 1})]
    conditions, passed = _conditions(x0, times), vars(stepper).get("_passed")
    if passed is not None and passed.holds(conditions):
        warn_each(passed.mistakes)
        return passed.probe
    refuse_torchsde_methods(stepper.model)
    with trial(stepper.model, stepper) as before:
        probe = Probe.of(stepper.model, x0, times)
        probe.require_independent_replicas()
        stepper.check(probe)
        mistakes = [*find_mistakes(probe), *ignored_common_noise(stepper, probe, grid.dt)]
    warn_each(mistakes)
    small = sum(x.numel() if _can_be_cached(x) else math.inf for x in before.tensors) <= _MOST_KEPT
    if conditions is not None and small and not before.incomplete and probe.x.shape != x0.shape:
        vars(stepper)["_passed"] = passed = _Passed(conditions, probe, mistakes)
        passed.state = Snapshot(stepper, generators=False)
    return probe


def _conditions(x0: Tensor, times: list[float]) -> list[object] | None:
    """All that the checks depend on besides the stepper; None if that is too much to keep."""
    if not _torch.is_ordinary(x0) or x0.device.type != "cpu":
        return None
    rows = x0.detach().narrow(-2, 0, min(x0.shape[-2], max(SAMPLE_SIZES)))
    if rows.numel() > _MOST_KEPT or _torch.in_transform():
        return None
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    autocast = torch.is_autocast_enabled("cpu")
    return [x0.shape, x0.dtype, rows.numpy().tobytes(), times, modes, autocast]


def _can_be_cached(x: Tensor) -> bool:
    """Only a plain leaf tensor can, since any other would keep its autograd graph alive."""
    return _torch.is_ordinary(x) and x.is_leaf
