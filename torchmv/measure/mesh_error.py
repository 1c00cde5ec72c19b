"""The comparison of a sum on a mesh with the sum over pairs, at a few points."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchmv.measure.mesh_kernel import FlatKernel

# The comparison takes so many points, and about so many atoms in all replicas.
_POINTS, _MAX_ATOMS = 32, 2**13
# Fewer atoms than this cannot tell the error of a mesh from that of their sample.
MIN_ATOMS = 32
# The mesh is wrong at a point if it is off by this share of the typical result, and by twice the
# sampling error besides. It is too coarse if it is wrong at more than the second share of points.
_TOLERANCE, _SHARE_OF_POINTS = 0.1, 0.3
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def mesh_error(
    kernel: FlatKernel,
    on_mesh: Callable[[Tensor], Tensor],
    points: Tensor,
    atoms: Tensor,
    masses: Tensor | None,
    periods: list[float],
) -> float | None:
    """The relative error of a mesh that is too coarse, or None if it is fine.

    A mesh smooths away the pull of a particle's nearest neighbours on purpose. That is within the
    sampling error of the sum over pairs, so only an error beyond that counts.

    Args:
        on_mesh: gives the mesh's mean over the atoms at some points.
        points, atoms: their coordinates on the mesh, ``(..., n, c)`` and ``(..., N, c)``.
        masses: the atoms' weights ``(..., N)``, if they differ.
    """
    points = _some(points, _POINTS)
    count = max(_MAX_ATOMS // atoms.shape[:-2].numel(), 8 * MIN_ATOMS)
    atoms = _some(atoms, count)
    weights = 1 if masses is None else _some(masses.unsqueeze(-1), count)
    means, variances = [], []
    # A few points at a time keep the pairs in the cache.
    for some in points.split(max(1, 4 * _MAX_ATOMS // atoms.shape[:-1].numel()), -2):
        gaps = some.unsqueeze(-2) - atoms.unsqueeze(-3)
        for side, period in enumerate(periods):
            if period < torch.inf:
                gaps[..., side] -= period * (gaps[..., side] / period).round()
        terms = kernel(gaps.flatten(-3, -2)).unflatten(-2, gaps.shape[-3:-1]).nan_to_num(0, 0, 0)
        terms = (terms.movedim(-3, 0) * weights).movedim(0, -3).mT.double().contiguous()
        means.append(terms.mean(-1))
        variances.append(terms.var(-1))
    exact, noise = torch.cat(means, -2), (torch.cat(variances, -2) / atoms.shape[-2]).sqrt()
    typical = exact.abs().nanmedian(-2, keepdim=True).values.maximum(exact.abs())
    error = (on_mesh(points) - exact).abs()
    wrong = (error > _TOLERANCE * typical + 2 * noise) & (typical > 0)
    wrong &= wrong.double().mean(-2, keepdim=True) > _SHARE_OF_POINTS
    return float((error / typical)[wrong].median()) if wrong.any() else None


def _some(rows: Tensor, count: int) -> Tensor:
    """At most ``count`` of the rows, evenly spread but without a period."""
    if rows.shape[-2] <= count:
        return rows
    places = torch.arange(1, count + 1, dtype=torch.float64, device=rows.device) * _GOLDEN_RATIO
    return rows.index_select(-2, (places.frac() * rows.shape[-2]).long())
