"""A model's coefficients at the particles, checked for shape, dtype and device."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchmv.coefficients.constants import constant_count, with_zeros, without_last
from torchmv.derivatives.roots import with_finite_roots
from torchmv.errors import ShapeError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.values import broadcasts
from torchmv.model import McKeanVlasovSDE

# A function of (t, x, mu), such as a coefficient or an observable.
Evaluation = Callable[[Tensor, Tensor, EmpiricalMeasure], Any]


@dataclass(frozen=True)
class Diffusion:
    """The pair (σ, σ⁰), or a derivative of it. None stands for a part that is absent.

    The parts have no rows for the particles' ``constant`` last coordinates. Products and columns
    have zeros there.
    """

    own: Tensor | None
    common: Tensor | None
    diagonal: bool
    constant: int = 0

    def __bool__(self) -> bool:
        return self.own is not None or self.common is not None

    def times(self, dW: Tensor | None, common_dW: Tensor | None = None) -> Tensor:
        """σ dW + σ⁰ dW⁰, for ``dW`` ``(..., N, m)`` and ``common_dW`` ``(..., N or 1, m0)``."""
        terms = []
        if self.own is not None and dW is not None:
            terms.append(self.own * dW if self.diagonal else _matvec(self.own, dW))
        if self.common is not None and common_dW is not None:
            terms.append(_matvec(self.common, common_dW))
        return with_zeros(terms[0] if len(terms) == 1 else terms[0] + terms[1], self.constant)

    def columns(self, x: Tensor) -> Tensor:
        """The m columns of σ, as ``(m, *x.shape)``."""
        assert self.own is not None
        x = without_last(x, self.constant)
        matrix = torch.diag_embed(self.own.expand_as(x)) if self.diagonal else self.own
        return with_zeros(matrix.expand(*x.shape, -1).movedim(-1, 0), self.constant)

    def common_columns(self, x: Tensor) -> Tensor:
        """The m0 columns of σ⁰, as ``(m0, *x.shape)``."""
        assert self.common is not None
        shape = without_last(x, self.constant).shape
        return with_zeros(self.common.expand(*shape, -1).movedim(-1, 0), self.constant)

    def slope_of(self, value: Diffusion) -> Diffusion:
        """This derivative of ``value``, with 0 · ∞ read as 0 where ``value`` itself vanishes.

        It covers the roots that `roots.ROOTS` cannot see, such as those in TorchScript.
        """

        def fixed(slope: Tensor | None, at: Tensor | None) -> Tensor | None:
            if slope is None or at is None:
                return slope
            # Select twice, because compiled code is slow to combine float64 masks.
            return torch.where(at == 0, torch.where(slope != slope, 0, slope), slope)

        own, common = fixed(self.own, value.own), fixed(self.common, value.common)
        return replace(self, own=own, common=common)

    def sizes(self, x: Tensor) -> tuple[int, int]:
        """(m, m0): the Brownian motions of each particle, and those that all share."""
        m = x.shape[-1] - self.constant if self.diagonal or self.own is None else self.own.shape[-1]
        return m, 0 if self.common is None else self.common.shape[-1]


def _matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    # This is faster than a batched matmul of tiny matrices, and the compiler can fuse it.
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def as_time(t: Tensor | float, x: Tensor) -> Tensor:
    """``t`` as coefficients get it: in float64, so that it advances under float32 particles."""
    if isinstance(t, Tensor):
        return t
    return torch.full((), t, dtype=torch.float64, device=x.device)


def call(coefficient: Callable[..., Any], t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Any:
    """The value of one of the user's coefficients, with finite gradients for roots of zero."""
    try:
        return with_finite_roots(coefficient, t, x, mu)
    except RuntimeError as error:
        if x.dtype != t.dtype and re.search("[Dd]ouble", str(error)):
            error.add_note(
                f"The particles are {x.dtype}, but the time t is always float64, and so is a "
                "tensor joined with it or made by NumPy. Convert them with t.to(x) and .to(x)."
            )
        raise


def drift_at(model: McKeanVlasovSDE, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Tensor:
    """The drift, in the shape of ``x``."""
    mu.prepare(t, constant := constant_count(model, x))
    return as_drift("drift", call(model.drift, t, x, mu), x, constant)


def diffusion_at(model: McKeanVlasovSDE, t: Tensor, x: Tensor, mu: EmpiricalMeasure) -> Diffusion:
    mu.prepare(t, constant := constant_count(model, x))
    mu.set_points(x)
    if model.noise == "diagonal":
        hint = ' For a (..., N, d, m) matrix, set noise = "general" on the model.'
        own = _like_moving("diffusion", call(model.diffusion, t, x, mu), x, constant, hint)
    elif model.noise == "general":
        own = _matrix("diffusion", call(model.diffusion, t, x, mu), x, constant)
    else:
        raise ValueError(f'noise must be "diagonal" or "general", got {model.noise!r}.')
    common = None
    if (shared := getattr(model, "common_diffusion", None)) is not None:
        common = _matrix("common_diffusion", call(shared, t, x, mu), x, constant)
    return Diffusion(own, common, model.noise == "diagonal", constant)


def as_drift(name: str, value: Any, x: Tensor, constant: int) -> Tensor:
    """The result of the coefficient ``name`` in the shape of ``x``, with 0 for the constants."""
    return with_zeros(_like_moving(name, value, x, constant), constant)


def _like_moving(name: str, value: Any, x: Tensor, constant: int, hint: str = "") -> Tensor:
    """The result of the coefficient ``name``, broadcast to the coordinates of ``x`` that move."""
    value, x = _tensor(name, value, x), without_last(x, constant)
    if value.shape == x.shape:
        return value
    if not broadcasts(value, x.shape):
        raise ShapeError(
            f"{name} returned shape {tuple(value.shape)}, which does not broadcast to the "
            f"particles' (..., N, d) = {tuple(x.shape)}. {_about_constants(x, constant)}Keep the "
            f"last dimension: x[..., :1] rather than x[..., 0], and keepdim=True in sums.{hint}"
        )
    return value.expand_as(x)


def _about_constants(moving: Tensor, constant: int) -> str:
    """A sentence for a shape error, if the particles have constants."""
    if not constant:
        return ""
    return (
        f"With constant_coordinates = {constant}, that counts only the coordinates that move, "
        f"x[..., :{moving.shape[-1]}]. "
    )


def _matrix(name: str, value: Any, x: Tensor, constant: int) -> Tensor:
    value, x = _tensor(name, value, x), without_last(x, constant)
    is_matrix = value.ndim == x.ndim + 1 and value.shape[-2] == x.shape[-1]
    if not is_matrix or value.shape[-1] == 0 or not broadcasts(value, (*x.shape, value.shape[-1])):
        raise ShapeError(
            f"{name} returned shape {tuple(value.shape)}, but a matrix coefficient must be "
            f"(..., N, d, m) with one dimension more than the particles' {tuple(x.shape)}; those "
            f"before d may be 1. {_about_constants(x, constant)}For a constant (d, m) matrix, "
            "return matrix.expand(*x.shape[:-1], -1, -1)."
        )
    return value


def _tensor(name: str, value: Any, x: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        if isinstance(value, numbers.Real):
            return x.new_full((), float(value))
        raise TypeError(f"{name} must return a tensor or a number, got {type(value).__name__}.")
    if value.dtype == x.dtype and value.device == x.device:
        return value
    if value.ndim == 0 and not value.is_complex():  # It may be a function of t alone.
        return value.to(x)
    if value.device != x.device:
        raise ValueError(
            f"{name} returned a tensor on device {value.device}, but the particles are on "
            f"{x.device}. Create tensors with x.new_tensor(...), or register them as buffers."
        )
    if value.dtype in (torch.bfloat16, torch.float16):  # Autocast gives these.
        return value.to(x)
    raise TypeError(
        f"{name} returned dtype {value.dtype}, but the particles are {x.dtype}. Create tensors "
        "with x.new_tensor(...), and convert the float64 time with t.to(x)."
    )
