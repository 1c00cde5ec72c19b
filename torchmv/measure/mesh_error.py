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
    spacings: Tensor,
) -> float | None:
    """The relative error of a mesh that is too coarse, or None if it is fine.

    A mesh smooths away the pull of a particle's nearest neighbours on purpose. That is within the
    sampling error of the sum over pairs, so only an error beyond that counts, unless the
    kernel reaches no other neighbours.

    Args:
        on_mesh: gives the mesh's mean over the atoms at some points.
        points, atoms: their coordinates on the mesh, ``(..., n, c)`` and ``(..., N, c)``.
        masses: the atoms' weights ``(..., N)``, if they differ.
        spacings: the mesh's, ``(..., 1, c)``.
    """
    points = _some(points, _POINTS)
    count = max(_MAX_ATOMS // atoms.shape[:-2].numel(), 8 * MIN_ATOMS)
    is_subset = atoms.shape[-2] > count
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
    exact = torch.cat(means, -2)
    noise = (torch.cat(variances, -2) / atoms.shape[-2]).sqrt()
    if not is_subset:
        noise = noise.masked_fill(_ends_within_cells(kernel, spacings), 0)
    found = on_mesh(points).double()
    typical = exact.abs().nanmedian(-2, keepdim=True).values.maximum(exact.abs())
    error = (found - exact).abs()
    wrong = (error > _TOLERANCE * typical + 2 * noise) & (typical > 0)
    wrong &= wrong.double().mean(-2, keepdim=True) > _SHARE_OF_POINTS
    if wrong.any():
        return float((error / typical)[wrong].median())
    # A mesh also smooths away a particle's own atom, and a subset of the atoms shifts all sums.
    at_zero = kernel(torch.zeros_like(points[..., :1, :])).nan_to_num(0, 0, 0)
    slack = at_zero.abs() / atoms.shape[-2] + (2 * noise if is_subset else 0)
    return _common_error(found, exact, noise, slack)


def _common_error(found: Tensor, exact: Tensor, noise: Tensor, slack: Tensor) -> float | None:
    """The relative error by which a mesh weakens or strengthens the field at all points, if any.

    The ``noise`` of a singular kernel hides it at each point, but averages out of the regression of
    ``exact`` on ``found``. Each sum may be off by ``slack`` besides.
    """
    weights = found / found.square().sum(-2, keepdim=True)
    slope = (weights * exact).sum(-2, keepdim=True)
    standard_error = (weights * (exact - slope * found)).norm(dim=-2, keepdim=True)
    allowed = _TOLERANCE + 2 * standard_error + (weights.abs() * slack).sum(-2, keepdim=True)
    # A field that consists of noise, as in a uniform plasma, is meant to be smoothed.
    has_signal = (found.abs() > noise).double().mean(-2, keepdim=True) > 0.5
    wrong = has_signal & ((slope - 1).abs() > allowed)
    return float((1 - 1 / slope[wrong]).abs().median()) if wrong.any() else None


def _ends_within_cells(kernel: FlatKernel, spacings: Tensor) -> Tensor:
    """Flags ``(..., 1, 1)`` for a kernel that has died out three cells from 0 along some side."""
    cells = 3 * 0.5 ** torch.arange(16, dtype=spacings.dtype, device=spacings.device)
    sides = torch.diag_embed(spacings.squeeze(-2))
    values = kernel((sides.unsqueeze(-2) * cells.unsqueeze(-1)).flatten(-3, -2))
    sizes = values.nan_to_num(0, 0, 0).abs().sum(-1).unflatten(-1, (-1, len(cells)))
    # The square of the distance keeps a Coulomb force, in up to three dimensions, from dying out.
    moments = sizes * cells.square()
    return (moments[..., :1] < _TOLERANCE * moments.amax(-1, keepdim=True)).any(-2, keepdim=True)


def _some(rows: Tensor, count: int) -> Tensor:
    """At most ``count`` of the rows, evenly spread but without a period."""
    if rows.shape[-2] <= count:
        return rows
    places = torch.arange(1, count + 1, dtype=torch.float64, device=rows.device) * _GOLDEN_RATIO
    return rows.index_select(-2, (places.frac() * rows.shape[-2]).long())
