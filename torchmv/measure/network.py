"""A kernel that acts along the weighted edges of a graph."""

import contextlib
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchmv import _torch, conversion, devices
from torchmv.measure import stand_ins
from torchmv.measure.base import Measure, StructuredKernel
from torchmv.measure.pair_list import Pairs, by_coordinate, by_particle, pair_sums, partners
from torchmv.measure.values import Kernel, at_pairs, checked_kernel, padded_to, require_points
from torchmv.measure.weighted_sums import row_sums


class Network(nn.Module, StructuredKernel):
    """Σⱼ Wᵢⱼ kernel(xᵢ, xⱼ), with the ``weights`` W as given and no division by N.

    Row i of the particles is node i. The cost is that of the edges. Dense weights compile, sparse
    ones run eagerly, and neither can be sharded.

    Args:
        weights: ``(N, N)``, a dense or sparse tensor, or a SciPy sparse matrix. They may be an
            `nn.Parameter`, or be computed from one in the coefficient. Dense ones may differ
            between replicas. With sparse ones, the kernel gets the edges as a list: both arguments
            are ``(..., P, 1, d)``.

    Example:
        >>> import torch, torchmv as mv
        >>> x, weights = torch.tensor([[1.0], [4.0]]), torch.tensor([[0.0, 2.0], [0.0, 0.0]])
        >>> pull = mv.Network(lambda x, y: y - x, weights.to_sparse())
        >>> mv.EmpiricalMeasure(x).interact(pull, x).flatten()
        tensor([6., 0.])
    """

    shardable = False
    weights: Tensor

    def __init__(self, kernel: Kernel, weights: Any) -> None:
        super().__init__()
        self.kernel = checked_kernel("Network", kernel)
        weights = _as_tensor(weights)
        if not isinstance(weights, Tensor) or weights.is_complex():
            raise TypeError(
                "The weights of a Network must be a real tensor or a SciPy sparse matrix, got "
                f"{type(weights).__name__}. Convert an array or a table with "
                "torch.tensor(np.asarray(weights)), and a list of edges with "
                "torch.sparse_coo_tensor(edges, values, (N, N))."
            )
        sparse = weights.layout is not torch.strided
        if weights.ndim < 2 or (sparse and (weights.ndim > 2 or weights.dense_dim())):
            raise ValueError(
                f"The weights of a Network must be a matrix (N, N), got {tuple(weights.shape)}."
            )
        if isinstance(weights, nn.Parameter):
            self.weights = weights
        else:
            # This layout lists the edges, and most of PyTorch can copy, convert and store it.
            compressed = sparse and not weights.is_sparse
            self.register_buffer("weights", weights.to_sparse_coo() if compressed else weights)

    def integrate(self, mu: Measure, x: Tensor) -> Tensor:
        require_points(x)
        weights, held = self.weights, mu.local_atoms
        if held.shape[-2] != mu.rows:
            raise ValueError("Network cannot be sharded. Run it in one process.")
        leading = zip(weights.shape[-3::-1], held.shape[-3::-1], strict=False)
        fits = weights.ndim <= held.ndim and all(ours in (1, theirs) for ours, theirs in leading)
        if not fits or weights.shape[-2:] != (x.shape[-2], mu.rows):
            raise ValueError(
                f"The weights of a Network have shape {tuple(weights.shape)}, but {x.shape[-2]} "
                f"points and atoms {tuple(held.shape)} need {(x.shape[-2], mu.rows)}. A Network "
                "fixes the number of particles, so it cannot be sharded, or used in a study that "
                "changes that number."
            )
        if weights.device != held.device:
            raise ValueError(
                f"The weights of a Network are on {weights.device}, but the particles are on "
                f"{held.device}. Move them with .to(x.device)."
            )
        mu.interactions.structured = True
        kernel, y = partners(mu, self.kernel, x)
        has_own = y.shape[-2] > mu.rows
        if weights.layout is not torch.strided:
            mu.interactions.require_eager("a Network on sparse weights")
            rows, columns, values = _torch.sparse_entries(weights)
            columns = columns + mu.rows * (rows == columns) if has_own else columns
            return _edge_sums(kernel, x, y, Pairs(rows, columns, values.to(y.dtype)))
        weights = weights.to(y.dtype)
        if not has_own:
            return _dense_sums(kernel, x, y, weights, mu.interactions.tiled)
        # In an implicit stage, a loop leads to the particle's trial position.
        y, own = y.chunk(2, -2)
        loops = weights.diagonal(0, -2, -1)
        others = _dense_sums(kernel, x, y, weights - torch.diag_embed(loops), mu.interactions.tiled)
        return others + _sums(kernel, x.unsqueeze(-2), own.unsqueeze(-2), loops.unsqueeze(-1))

    def extra_repr(self) -> str:
        return f"nodes={self.weights.shape[-1]}, sparse={self.weights.layout is not torch.strided}"


def _as_tensor(weights: Any) -> Any:
    """Convert a SciPy sparse matrix, and refuse masked weights. Return all else as it is."""
    if isinstance(weights, np.ma.MaskedArray | torch.masked.MaskedTensor):
        return conversion.plain("weights", weights)
    if not hasattr(weights, "tocoo"):
        return weights
    # In this form every format of one matrix has the same edges, and so the same checkpoint.
    edges = weights.tocoo(copy=True)
    edges.sum_duplicates()
    edges.eliminate_zeros()
    places = np.stack(edges.coords if hasattr(edges, "coords") else (edges.row, edges.col))
    # PyTorch has few operations on unsigned integers.
    values = edges.data.astype(np.int64) if edges.dtype.kind in "biu" else edges.data
    with _torch.plain_tensors():  # A sparse tensor cannot be built within a torch.func transform.
        return torch.sparse_coo_tensor(
            torch.from_numpy(places).long(),
            conversion.plain("weights", values),
            edges.shape,
            device="cpu",
            check_invariants=True,
        ).coalesce()


def _edge_sums(kernel: Kernel, x: Tensor, y: Tensor, edges: Pairs) -> Tensor:
    replicas, size = torch.broadcast_shapes(x.shape[:-2], y.shape[:-2]), x.shape[-2]
    x, y = by_coordinate(x, replicas), by_coordinate(y, replicas)
    sums, shape = pair_sums("Network", kernel, x, y, edges, replicas, size)
    return by_particle(sums, replicas, shape)


def _dense_sums(kernel: Kernel, x: Tensor, y: Tensor, weights: Tensor, tiled: bool) -> Tensor:
    """The sums in tiles of rows, or at once if the kernel does not depend on the point."""
    points, atoms, axis = x.unsqueeze(-2), y.unsqueeze(-3), max(x.ndim, y.ndim) - 2
    rows = max(2, devices.tuning(y.device).pair_tile // y.numel()) if tiled else x.shape[-2]
    parts: list[Tensor] = []
    for some, block in zip(points.split(rows, -3), weights.split(rows, -2), strict=True):
        values = _at_edges(kernel, some, atoms, _leading(block, axis))
        if not parts and values.shape[axis] == 1:
            return row_sums(_leading(weights, axis), values)
        parts.append(row_sums(_leading(block, axis), values))
    return torch.cat(parts, axis)


def _sums(kernel: Kernel, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    weights = _leading(weights, max(x.ndim, y.ndim) - 3)
    return row_sums(weights, _at_edges(kernel, x, y, weights))


def _at_edges(kernel: Kernel, x: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """The kernel at all pairs, with no gradient from those that are undefined and have weight 0.

    In a backward pass a zero gradient times an undefined slope is NaN, so the kernel is evaluated
    again with a defined pair in place of each of these.
    """
    values = at_pairs(kernel(x, y), x, y)
    if not (_torch.needs_gradient(values) and _torch.has_values(values)):
        return values
    # A recording does not see this test, and the steps that follow it suit any values.
    with _torch.plain_tensors():
        if _torch.unwrapped(values).detach().sum().isfinite():
            return values
    kept = values.isfinite().flatten(weights.ndim).all(-1, True) | (weights != 0).unsqueeze(-1)

    def replaced(z: Tensor) -> Tensor:
        rows = z.expand(*kept.shape[:-1], -1).flatten(-3, -2)
        rows = stand_ins.always(lambda: stand_ins.replaced(rows, kept.flatten(-3, -2)))
        return rows.unflatten(-2, kept.shape[-3:-1])

    with contextlib.suppress(RuntimeError):  # The kernel may rely on the usual shapes.
        pairs = replaced(x), replaced(y)
        again = at_pairs(stand_ins.always(lambda: stand_ins.gated(kernel, kept)(*pairs)), x, y)
        return torch.where(padded_to(kept, again.ndim), again, 0)
    return values


def _leading(weights: Tensor, count: int) -> Tensor:
    """``weights`` with ``count`` dimensions before their rows."""
    return weights[(None,) * (count + 2 - weights.ndim)]
