"""A path from the user's own increments."""

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.noise.driver import Driver, System
from torchmv.noise.fields import Field
from torchmv.noise.grid import Grid
from torchmv.noise.path import Path


class SampledPath(Path):
    """The user's own increments on F equal fine steps, usable at any divisor of F.

    The areas of a step are those of the polygon through its sub-increments, so they are zero at
    ``steps = F``. Where areas matter, order 1 needs F of the order of ``steps²``. The Lions term
    costs N·m products a step on such a path.

    Args:
        dW: ``(F, ..., N, m)``.
        common_dW: ``(F, ..., m0)``, for a model with common noise.

    Example:
        >>> import torch, torchmv as mv
        >>> mv.SampledPath(torch.ones(4, 1, 1)).increments((1, 1), t1=1.0, steps=2).flatten()
        tensor([2., 2.])
    """

    def __init__(self, dW: Tensor, common_dW: Tensor | None = None) -> None:
        _check("dW", dW, "(F, ..., N, m)", 3)
        if common_dW is not None:
            _check("common_dW", common_dW, "(F, ..., m0)", 2)
            if common_dW.shape[:-1] != dW.shape[:-2]:
                raise ValueError(
                    f"With dW of shape {tuple(dW.shape)}, common_dW must have shape "
                    f"{tuple(dW.shape[:-2])} + (m0,); got {tuple(common_dW.shape)}."
                )
        self.dW, self.common_dW, self.resolution = dW, common_dW, len(dW)

    def bind(self, system: System, grid: Grid) -> Driver:
        if self.dW.shape[1:] != system.shape:
            raise ValueError(
                f"The path's increments have shape {tuple(self.dW.shape)}, but this system needs "
                f"(F, ..., N, m) = (F, {', '.join(map(str, system.shape))})."
            )
        if system.common and (self.common_dW is None or self.common_dW.shape[-1] != system.common):
            raise ValueError(
                f"The model has {system.common} common Brownian motions: pass their increments as "
                f"SampledPath(dW, common_dW), with common_dW of shape (F, ..., {system.common})."
            )
        for given in (self.dW, self.common_dW):
            if given is not None and (given.dtype, given.device) != (system.dtype, system.device):
                raise TypeError(
                    f"The path has dtype {given.dtype} on device {given.device}, but the particles "
                    f"have {system.dtype} on {system.device}. Convert its increments with .to(x0)."
                )
        return _SampledDriver(self, system, grid)

    def _particle_shape(self) -> tuple[int, ...]:
        return tuple(self.dW.shape[-2:])

    def _defaults(self) -> tuple[torch.dtype, torch.device]:
        return self.dW.dtype, self.dW.device


def _check(name: str, value: Tensor, shape: str, ndim: int) -> None:
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise TypeError(f"{name} must be a floating-point tensor of shape {shape}.")
    if value.ndim < ndim or value.numel() == 0:
        raise ValueError(f"{name} must have shape {shape}, got {tuple(value.shape)}.")
    if _torch.has_values(value) and not _torch.unwrapped(value).isfinite().all():
        raise ValueError(f"{name} holds non-finite values.")


class _SampledDriver(Driver):
    method = "sampled"

    def __init__(self, path: SampledPath, system: System, grid: Grid) -> None:
        super().__init__(system, grid, path.resolution)
        self.path = path
        given = [dW for dW in (path.dW, path.common_dW) if dW is not None]
        self.tracks_gradients = any(dW.requires_grad for dW in given)

    def fine_increments(self, first: int, count: int, common: bool) -> Tensor:
        if not common:
            return self.path.dW.narrow(0, first, count)
        assert self.path.common_dW is not None
        return self.path.common_dW.narrow(0, first, count).unsqueeze(-2)

    def stretch(self, first: int) -> float:
        return 1.0  # The user's increments have the sizes of their steps already.

    def fine_areas(self, kind: Field, first: int, count: int) -> None:
        return None

    def has_areas(self, count: int) -> bool:
        return count > 1
