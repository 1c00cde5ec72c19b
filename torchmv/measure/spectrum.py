"""The eigendecomposition of a covariance matrix whose coordinates may have any units.

The errors of `torch.linalg.eigh` are relative to the largest eigenvalue, so it loses a coordinate
of 0.02 beside one of 1e10. Here the error of each entry is relative to the standard deviations of
its row and column, and the rank is that of the correlation matrix.
"""

from typing import Any

import torch
from torch import Tensor

from torchmv.outer_modes import full_precision

_EPS = torch.finfo(torch.float64).eps
# Up to this condition number, `eigh` leaves a relative error of 1e-12 in each eigenvalue.
_MAX_CONDITION = 1e4
# Columns count as orthogonal below this cosine.
_MAX_COSINE = 1e-12
# Jacobi's method converges quadratically, and needs far fewer sweeps than this.
_MAX_SWEEPS = 60


def _principal_axes(matrix: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """The roots ``(..., d)`` of the eigenvalues of a finite float64 matrix, and its eigenvectors.

    A direction gets the root 0 if its variance under the correlation matrix is ``negligible``, or
    is within the rounding of that matrix.
    """
    values, basis = torch.linalg.eigh(matrix)
    roots, basis = values.sqrt(), basis.contiguous()
    # For float32 atoms, it is enough that the error stays far below a negligible spread.
    max_condition = max(_MAX_CONDITION, negligible**0.5 / (256 * _EPS))
    ill_conditioned = values[..., 0] * max_condition <= values[..., -1]
    if ill_conditioned.any():
        with full_precision(matrix.device):
            found = _graded_axes(matrix[ill_conditioned], negligible)
        roots[ill_conditioned], basis[ill_conditioned] = found
    return roots, basis


def _shapes(matrix: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    return matrix.new_empty(matrix.shape[:-1]), matrix.new_empty(matrix.shape)


def _batched(info: Any, dims: Any, matrix: Tensor, negligible: float) -> Any:
    return principal_axes(matrix.movedim(dims[0], 0), negligible), (0, 0)


# As one operator, it can branch on its values and still be recorded and compiled. `custom_op` would
# import PyTorch's compiler at the first call, which takes seconds.
_NAME = "torchmv::principal_axes"
torch.library.define(_NAME, "(Tensor matrix, float negligible) -> (Tensor, Tensor)")
torch.library.impl(_NAME, "default", _principal_axes)
torch.library.register_fake(_NAME, _shapes)
torch.library.register_vmap(_NAME, _batched)
principal_axes = torch.ops.torchmv.principal_axes.default


def _graded_axes(matrices: Tensor, negligible: float) -> tuple[Tensor, Tensor]:
    """`principal_axes` for ``(n, d, d)``, as the singular value decomposition of a factor."""
    spreads = matrices.diagonal(0, -2, -1).sqrt().unsqueeze(-1)
    divisors = spreads.masked_fill(spreads == 0, 1)
    values, basis = torch.linalg.eigh(matrices / divisors / divisors.mT)
    rounding = 4 * values.shape[-1] * _EPS * values[:, -1:]
    null = values <= rounding.clamp(min=negligible)
    unit = spreads.amax(-2, keepdim=True).clamp(min=torch.finfo(spreads.dtype).tiny)
    factor = spreads / unit * basis * values.masked_fill(null, 0).sqrt().unsqueeze(-2)

    # The factor times its transpose is the matrix, and a rotation of its columns keeps that true in
    # each row's own precision. LAPACK's rotation leaves little to do for Jacobi's. The extra rows
    # make the null columns the longest, which keeps them apart from the others.
    extra_rows = torch.diag_embed(null.to(factor.dtype)) * 2 * values.shape[-1]
    rotation = torch.linalg.svd(torch.cat([factor, extra_rows], -2), full_matrices=False).Vh.mT
    columns = _orthogonalised((factor @ rotation).masked_fill(null.unsqueeze(-2), 0))
    lengths, order = columns.norm(dim=-2, keepdim=True).sort(descending=True)

    # Householder's method normalises the columns and adds the null space. With sorted rows it also
    # gets a short axis's tiny entries in the large coordinates right, which derivatives need.
    rows = spreads.argsort(dim=-2, descending=True)
    axes = torch.linalg.qr(columns.take_along_dim(order, -1).take_along_dim(rows, -2)).Q
    return (unit * lengths).squeeze(-2), axes.take_along_dim(rows.argsort(dim=-2), -2)


def _orthogonalised(columns: Tensor) -> Tensor:
    """Rotate pairs of columns of ``(n, d, d)`` until all are orthogonal: one-sided Jacobi."""
    for _ in range(_MAX_SWEEPS):
        products = columns.mT @ columns
        lengths = products.diagonal(0, -2, -1).sqrt().unsqueeze(-1)
        oblique = products.triu(1).abs() > _MAX_COSINE * lengths * lengths.mT
        if not oblique.any():
            break
        for left, right in _rounds(columns.shape[-1], columns.device):
            a, b = columns[..., left], columns[..., right]
            aa, bb, ab = (z.sum(-2, keepdim=True) for z in (a * a, b * b, a * b))
            angle = (2 * ab / (aa - bb)).atan() / 2
            angle = angle.where(ab.abs() > _MAX_COSINE / 2 * aa.sqrt() * bb.sqrt(), 0)
            cos, sin = angle.cos(), angle.sin()
            columns[..., left], columns[..., right] = cos * a + sin * b, cos * b - sin * a
    return columns


def _rounds(count: int, device: torch.device) -> list[tuple[Tensor, Tensor]]:
    """All pairs of ``count`` indices, in rounds of disjoint pairs with the same sum modulo it."""
    left, right = torch.triu_indices(count, count, 1, device=device)
    rounds = ((left + right) % count == total for total in range(count))
    return [(left[chosen], right[chosen]) for chosen in rounds]
