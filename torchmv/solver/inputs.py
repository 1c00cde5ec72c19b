"""Checks of what `solve` is given, all before the first step."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv import _torch, memory
from torchmv.noise.grid import Grid
from torchmv.probe import SAMPLE_SIZES, Probe, trial
from torchmv.schemes.stepper import Stepper
from torchmv.slips import refuse_torchsde_methods, slips_of, warn_of
from torchmv.snapshot import Snapshot

# The copies of the state that an eager Milstein step holds at once, with its noise, at the least.
_WORKING_COPIES = 12
# Checks are remembered only if that keeps at most so many numbers of a model, and of its particles.
_MOST_KEPT = 2**14


def check_particles(stepper: Stepper, x0: Tensor) -> None:
    """Refuse particles that are malformed, or that do not go with the stepper."""
    if not isinstance(stepper, Stepper):
        raise TypeError(
            "solve needs a stepper such as Milstein(model, taming=Taming()), "
            f"got {type(stepper).__name__}."
        )
    if not isinstance(x0, Tensor):
        raise TypeError(
            f"x0 must be a tensor of shape (..., N, d), got {type(x0).__name__}. "
            "Convert it with torch.as_tensor."
        )
    if x0.is_complex():
        raise TypeError(
            f"x0 has the complex dtype {x0.dtype}, but particles are real. Pass the real and the "
            "imaginary parts as coordinates, torch.view_as_real(x0).flatten(-2), and join them in "
            "the coefficients with torch.view_as_complex(x.unflatten(-1, (-1, 2)))."
        )
    if x0.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"x0 must have the floating dtype float32 or float64, got {x0.dtype}. Use x0.double()."
        )
    if x0.ndim < 2:
        raise ValueError(
            f"x0 must have shape (..., N, d), got {tuple(x0.shape)}. For N particles in one "
            "dimension, pass x0.reshape(-1, 1)."
        )
    if x0.numel() == 0:
        raise ValueError(f"x0 is empty: its shape (..., N, d) is {tuple(x0.shape)}.")
    memory.require(
        _WORKING_COPIES * x0.numel() * x0.element_size(),
        f"a step of {x0.shape[:-1].numel():,} particles",
        "Use fewer particles or replicas, float32, or several machines.",
        x0.device,
    )
    if bad := non_finite(x0):
        raise ValueError(f"x0 must be finite, but {bad} of its particles hold NaN or infinity.")
    for name, value in itertools.chain(stepper.named_parameters(), stepper.named_buffers()):
        if value.device != x0.device:
            raise ValueError(
                f"{name} is on device {value.device}, but x0 is on {x0.device}. "
                "Move the stepper with stepper.to(x0)."
            )
        exact_scalar = value.ndim == 0 and value.dtype == torch.float64
        if value.is_floating_point() and value.dtype != x0.dtype and not exact_scalar:
            raise TypeError(
                f"{name} has dtype {value.dtype}, but x0 has {x0.dtype}. "
                "Convert the stepper with stepper.to(x0)."
            )


def non_finite(x: Tensor) -> int:
    """How many particles hold NaN or infinity."""
    if not _torch.has_values(x):
        return 0
    if not _torch.is_transformed(x) and x.detach().sum().isfinite():
        return 0
    flags = _torch.unwrapped((~x.isfinite()).any(-1))  # Under `vmap`, all its systems count.
    with _torch.plain_tensors():
        return int(flags.sum())


@dataclass
class _Passed:
    """A stepper's last checks, which hold while it and their ``conditions`` stay as they are.

    The stepper holds this, so the two are collected together. A copy or a pickle has None instead.
    """

    conditions: list[object]
    probe: Probe
    slips: list[str]
    state: Snapshot | None = None

    def holds(self, conditions: list[object] | None) -> bool:
        return self.state is not None and self.conditions == conditions and not self.state.changed()

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()


def check_model(stepper: Stepper, x0: Tensor, grid: Grid) -> Probe:
    """Try the model on a few particles, at the first, a middle and the last step.

    A loop over seeds pays for that only once.
    """
    times = [grid.time(step) for step in sorted({0, grid.steps // 2, grid.steps - 1})]
    conditions, passed = _conditions(x0, times), vars(stepper).get("_passed")
    if passed is not None and passed.holds(conditions):
        warn_of(passed.slips)
        return passed.probe
    refuse_torchsde_methods(stepper.model)
    with trial(stepper.model, stepper) as before:
        probe = Probe.of(stepper.model, x0, times)
        probe.require_independent_replicas()
        stepper.check(probe)
        slips = list(slips_of(probe))
    warn_of(slips)
    small = sum(x.numel() if _is_kept(x) else math.inf for x in before.tensors) <= _MOST_KEPT
    if conditions is not None and small and not before.opaque and probe.x.shape != x0.shape:
        vars(stepper)["_passed"] = passed = _Passed(conditions, probe, slips)
        passed.state = Snapshot(stepper, generators=False)
    return probe


def _conditions(x0: Tensor, times: list[float]) -> list[object] | None:
    """All that the checks depend on besides the stepper; None if that is too much to keep."""
    if not _torch.is_ordinary(x0) or x0.device.type != "cpu":
        return None
    rows = x0.detach().narrow(-2, 0, min(x0.shape[-2], max(SAMPLE_SIZES)))
    if rows.numel() > _MOST_KEPT or _torch.in_transform():
        return None
    modes = (
        torch.is_grad_enabled(),
        torch.is_inference_mode_enabled(),
        torch.is_autocast_enabled("cpu"),
    )
    return [x0.shape, x0.dtype, rows.numpy().tobytes(), times, modes]


def _is_kept(x: Tensor) -> bool:
    """A computed tensor would keep its graph alive."""
    return _torch.is_ordinary(x) and x.is_leaf
