"""The symmetric root of a covariance matrix, with finite derivatives at equal eigenvalues."""

import torch
from torch import Tensor

from torchmv.derivatives.roots import finite_sqrt
from torchmv.measure.base import Measure
from torchmv.measure.spectrum import principal_axes
from torchmv.outer_modes import full_precision

# Each correction gets one more derivative right. The gradient of a Milstein step of a coefficient
# that differentiates the root takes three.
_CORRECTIONS = 3
# A cloud is flat in a direction if it is no thicker than so many roundings of its own extent.
_FLAT = 32


def covariance_root(mu: Measure) -> Tensor:
    """The positive semi-definite R with R R = ``mu.cov()``, ``(..., 1, d, d)``."""
    atoms = mu.local_atoms
    if atoms.shape[-1] == 1:
        return finite_sqrt(mu.cov())
    # A root magnifies the rounding of a float32 covariance from 1e-7 to 3e-4, so use float64.
    # Centring twice removes the rounding of the mean, which would be a direction of its own.
    mean = torch.ops.aten.detach(mu.mean()).double()
    cov = mu.moved(atoms.double() - mean).cov()
    eps = min(torch.finfo(atoms.dtype).eps, torch.finfo(torch.float32).eps)
    constant = cov.diagonal(0, -2, -1) < (1e-3 * eps * mean).square()
    root = _symmetric_root(cov, constant.unsqueeze(-1) | constant.unsqueeze(-2), (_FLAT * eps) ** 2)
    return root.to(atoms.dtype)


def _symmetric_root(matrix: Tensor, vanishes: Tensor, negligible: float) -> Tensor:
    """The root of a float64 ``matrix``, whose entries count as 0 where it ``vanishes``.

    The derivative of an eigendecomposition divides by the gaps between the eigenvalues. So this
    takes the decomposition as a constant, and the derivatives from Newton's corrections of R, which
    divide by sums of their roots. Where such a sum vanishes, the derivative is 0.
    """
    # Unlike the method, this operator also drops the tangents of Milstein's scheme.
    fixed = torch.ops.aten.detach(matrix).nan_to_num(0.0, 0.0, 0.0)
    roots, basis = principal_axes(fixed.masked_fill(vanishes, 0), negligible)
    sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
    inverse = torch.where(sums == 0, 0, sums.reciprocal())
    with full_precision(matrix.device):
        # The change is zero, so the corrections cannot magnify rounding. It carries only the
        # derivatives, and any NaN.
        change = basis.mT @ (matrix - fixed) @ basis
        correction = inverse * change
        for _ in range(_CORRECTIONS - 1):
            correction = inverse * (change - correction @ correction)
        root = basis @ (torch.diag_embed(roots) + correction) @ basis.mT
    return (root + root.mT) / 2
