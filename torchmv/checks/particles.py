"""Checks of the particles themselves."""

import itertools

import numpy as np
import torch
from torch import Tensor, nn

from torchmv import _torch, conversion, devices, memory

ZERO_WEIGHT_ADVICE = "For a log-weight of -inf, store -1e9, which gives the weight 0 too."


def check_particles(stepper: nn.Module, x0: Tensor) -> None:
    """Refuse particles that are malformed, or whose dtype or device is not the stepper's."""
    if isinstance(x0, np.ma.MaskedArray | torch.masked.MaskedTensor):
        conversion.plain("x0", x0)  # The conversion that is advised below would drop the mask.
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
    devices.require_supported(x0.device)
    require_room(x0, memory.FEWEST_COPIES)
    if bad := non_finite(x0):
        advice = f" {ZERO_WEIGHT_ADVICE}" if _torch.any_set(x0.isneginf()) else ""
        raise ValueError(
            f"x0 must be finite, but {bad} of its particles hold NaN or infinity.{advice}"
        )
    for name, value in itertools.chain(stepper.named_parameters(), stepper.named_buffers()):
        owner, _, attribute = name.rpartition(".")
        arguments = getattr(stepper.get_submodule(owner), "argument_names", ())
        if attribute in arguments and not isinstance(value, torch.nn.Parameter):
            continue  # A ready-made model leaves its plain tensors to PyTorch's type promotion.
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


def require_room(x0: Tensor, copies: float) -> None:
    """Refuse particles if so many copies of them do not fit in memory."""
    memory.require(
        copies * x0.numel() * x0.element_size(),
        f"a step of {x0.shape[:-1].numel():,} particles",
        "Use fewer particles or replicas, float32, or several machines.",
        x0.device,
    )


def non_finite(x: Tensor) -> int:
    """How many particles hold NaN or infinity."""
    if not _torch.has_values(x):
        return 0
    if not _torch.is_transformed(x) and x.detach().sum().isfinite():
        return 0
    flags = _torch.unwrapped((~x.isfinite()).any(-1))  # Under `vmap`, count the whole batch.
    with _torch.plain_tensors():
        return int(flags.sum())
