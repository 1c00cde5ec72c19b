"""Try a model on a few particles before a run, unless it has passed and not changed since."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.mistakes import (
    find_mistakes,
    ignored_common_noise,
    refuse_moved_constants,
    refuse_torchsde_methods,
    warn_each,
)
from torchmv.checks.probe import SAMPLE_SIZES, Probe
from torchmv.checks.sample import sample_rows
from torchmv.coefficients.trial import trial
from torchmv.measure import surroundings
from torchmv.noise.grid import Grid
from torchmv.schemes.domain_checks import domain_mistakes
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.stratonovich_check import refuse_wrong_sense
from torchmv.series import Series
from torchmv.snapshot import Snapshot

# Checks are cached only if the model and the sampled particles each have at most this many numbers.
_MOST_KEPT = 2**17


@dataclass
class Passed:
    """A stepper's last checks, which hold while it and their ``conditions`` stay as they are.

    The stepper holds this, so the two are collected together.

    Attributes:
        conditions: all else that the checks depend on. The last item is the particles' values.
        trainable: whether the model can reach a tensor that takes a gradient, in a closure too.
        series: each `Series` that the model can reach.
        calls: the calls of `solve` that have differed only as those of a training loop do.
        loops: what back ends keep for later calls that find the same checks valid.
    """

    conditions: list[object]
    probe: Probe
    mistakes: list[str]
    trainable: bool
    series: list[Series]
    calls: int
    state: Snapshot | None = None
    loops: dict[Hashable, Any] = field(default_factory=dict)

    def holds(self, conditions: list[object]) -> bool:
        return self.state is not None and self.conditions == conditions and not self.state.changed()

    def has_same_step(self, conditions: list[object]) -> bool:
        """Whether only the particles have changed, on which no recording depends."""
        if self.state is None or self.conditions[:-1] != conditions[:-1]:
            return False
        return not self.state.changed()

    def renewed(self, conditions: list[object], probe: Probe, mistakes: list[str]) -> Self:
        """These checks and their recordings, after other particles have given the same findings."""
        assert self.state is not None
        self.state.restore()  # The recordings know the earlier findings by their identity.
        self.conditions = conditions
        self.probe = probe
        self.mistakes = mistakes
        return self

    def is_in_training(self, conditions: list[object]) -> bool:
        """Whether only the particles and the values of trained parameters have changed."""
        if self.state is None or self.conditions[:-1] != conditions[:-1]:
            return False
        trained = torch.is_grad_enabled() and self.trainable
        return trained and not self.state.changed_besides_training()


def check_model(stepper: Stepper, x0: Tensor, grid: Grid) -> Passed:
    """Try the model on a few particles, at the first, a middle and the last step.

    A loop over seeds pays for that only once, and a training loop in its calls 1, 2, 4, 8, ...
    """
    times = [grid.time(step) for step in sorted({0, grid.steps // 2, grid.steps - 1})]
    conditions, passed, calls = _conditions(stepper, x0, times), vars(stepper).get("_passed"), 1
    if passed is not None and conditions is not None:
        if not (valid := passed.holds(conditions)) and passed.is_in_training(conditions):
            calls = passed.calls = passed.calls + 1
            valid = calls.bit_count() > 1
        if valid:
            warn_each(passed.mistakes)
            return passed
    earlier = passed if passed is not None and passed.has_same_step(conditions or []) else None
    findings = _findings(stepper)
    refuse_torchsde_methods(stepper.model)
    with trial(stepper.model, stepper) as before:
        probe = Probe.of(stepper.model, x0, times)
        probe.require_independent_replicas()
        stepper.check(probe)
        refuse_moved_constants(stepper, probe, grid.dt)
        refuse_wrong_sense(stepper, probe, grid.dt)
        mistakes = [*find_mistakes(probe), *ignored_common_noise(stepper, probe, grid.dt)]
        mistakes += domain_mistakes(stepper, probe)
    warn_each(mistakes)
    if earlier is not None and findings == _findings(stepper):
        return earlier.renewed(conditions or [], probe, mistakes)
    trainable = any(x.requires_grad for x in before.tensors)
    series = [module for module in before.modules if isinstance(module, Series)]
    passed = Passed(conditions or [], probe, mistakes, trainable, series, calls)
    small = sum(x.numel() if _can_be_cached(x) else math.inf for x in before.tensors) <= _MOST_KEPT
    if conditions is not None and small and not before.incomplete and probe.x.shape != x0.shape:
        vars(stepper)["_passed"] = passed
        passed.state = Snapshot(stepper, generators=False)
    return passed


def _findings(stepper: Stepper) -> list[object]:
    """What the checks have told each scheme about the diffusion, which shapes its step."""
    return [vars(each).get("_findings") for each in stepper.modules() if isinstance(each, Stepper)]


def _conditions(stepper: Stepper, x0: Tensor, times: list[float]) -> list[object] | None:
    """All that the checks depend on besides the stepper; None if that is too much to keep."""
    if not _torch.is_ordinary(x0) or x0.device.type != "cpu" or surroundings.current.get():
        return None
    rows = x0.detach()
    if rows.numel() > _MOST_KEPT and not _torch.in_transform():
        sample = sample_rows(rows, stepper.model.constant_coordinates, max(SAMPLE_SIZES))[0]
        rows = rows.index_select(-2, sample)
    if rows.numel() > _MOST_KEPT or _torch.in_transform():
        return None
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
    autocast = torch.is_autocast_enabled("cpu")
    return [x0.shape, x0.dtype, times, modes, autocast, rows.numpy().tobytes()]


def _can_be_cached(x: Tensor) -> bool:
    """Only a plain leaf tensor can, since any other would keep its autograd graph alive."""
    return _torch.is_ordinary(x) and x.is_leaf
