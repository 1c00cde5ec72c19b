"""The symmetric root of a covariance matrix, with finite derivatives at equal eigenvalues."""

import torch
from torch import Tensor

from torchmv.derivatives.roots import finite_sqrt
from torchmv.outer_modes import full_precision

# Each correction gets one more derivative right. The gradient of a Milstein step of a coefficient
# that differentiates the root takes three.
_CORRECTIONS = 3


def symmetric_root(matrix: Tensor) -> Tensor:
    """The positive semi-definite R with R R = ``matrix`` ``(..., d, d)``.

    The derivative of an eigendecomposition divides by the gaps between the eigenvalues. So this
    takes the decomposition as a constant, and the derivatives from Newton's corrections of R, which
    divide by sums of their roots. Where such a sum vanishes, the derivative is 0.
    """
    d = matrix.shape[-1]
    if d == 1:
        return finite_sqrt(matrix)
    exact = matrix.double()
    # Unlike the method, this operator also drops the tangents of Milstein's scheme. The corrections
    # bring back a NaN, on which the decomposition would fail.
    values, basis = torch.linalg.eigh(torch.ops.aten.detach(exact).nan_to_num(0.0, 0.0, 0.0))
    rounding = d * torch.finfo(values.dtype).eps * values.narrow(-1, d - 1, 1)
    roots = torch.where(values > rounding, values, 0).sqrt()
    sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
    inverse = torch.where(sums == 0, 0, sums.reciprocal())
    with full_precision(matrix.device):
        target, root = basis.mT @ exact @ basis, torch.diag_embed(roots)
        for _ in range(_CORRECTIONS):
            root = root + inverse * (target - root @ root)
        root = basis @ root @ basis.mT
    return ((root + root.mT) / 2).to(matrix.dtype)
