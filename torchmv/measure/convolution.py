"""A kernel of the difference of two particles, summed on a mesh by the fast Fourier transform."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchmv import _torch, arguments, memory
from torchmv.errors import AccuracyWarning, ShapeError
from torchmv.measure import guard, kernel_review, space
from torchmv.measure.base import Measure, StructuredKernel
from torchmv.measure.mesh import MIN_NODES, Axis, Mesh, resolution
from torchmv.measure.mesh_error import MIN_ATOMS, mesh_error
from torchmv.measure.mesh_extent import side_lengths
from torchmv.measure.mesh_kernel import kernel_table
from torchmv.measure.mesh_pairs import pair_values
from torchmv.measure.values import Function, checked_kernel, padded_to, shape_or_type, widened

# The displacements, the kernel's values and temporaries, and their transforms take about so many
# numbers for each node and coordinate.
_NUMBERS_PER_NODE = 12


class Convolution(nn.Module, StructuredKernel):
    """The mean of ``kernel(x − y)`` over the atoms, on a mesh of ``bins`` nodes a side.

    The kernel maps differences ``(..., M, c)`` of up to three coordinates to ``(..., M, k)``. If it
    is not finite at 0, it counts as 0 there. For a smooth kernel, the error of the result and of
    its derivative is of second order in the spacing. It warns if the mesh is too coarse.
    It runs eagerly, and sharded.

    Args:
        period: a number, or one for each of the ``coordinates`` with None for an open one. The
            kernel gets the shortest difference. An open side spans the particles and the points,
            so a far outlier coarsens it.
        coordinates: those whose differences the kernel gets; by default all that move.

    Example:
        >>> import torch, torchmv as mv
        >>> x = torch.tensor([[0.0], [torch.pi / 2]])
        >>> sine = mv.Convolution(torch.sin, bins=256, period=2 * torch.pi)
        >>> mv.EmpiricalMeasure(x).interact(sine, x).flatten().round(decimals=3)
        tensor([-0.5000,  0.5000])
    """

    def __init__(
        self,
        kernel: Function,
        bins: int,
        period: space.Period = None,
        coordinates: space.Coordinates = None,
    ) -> None:
        super().__init__()
        self.kernel = checked_kernel("Convolution", kernel)
        self.bins = arguments.integer("bins", bins, minimum=MIN_NODES)
        self.period = space.checked_period(period)
        self.coordinates = space.checked_coordinates(coordinates)

    def integrate(self, mu: Measure, x: Tensor) -> Tensor:
        chosen, periods = space.resolve("Convolution", self.coordinates, self.period, mu, x)
        mu.interactions.structured = True
        mu.interactions.require_eager("a Convolution kernel")
        atoms, weights = mu.local_atoms, mu.weights
        replicas = torch.broadcast_shapes(x.shape[:-2], atoms.shape[:-2])
        self._require_room(periods, replicas.numel(), atoms)
        points = atoms if x is atoms else x.to(atoms.dtype).expand(*replicas, -1, -1)
        at_zero = torch.ops.aten.detach(self._at(atoms.new_zeros(*replicas, 1, len(chosen))))
        shape, at_zero = at_zero.shape[len(replicas) + 1 :], at_zero.flatten(len(replicas) + 1)
        mesh, flat = self._mesh(mu, points, chosen, periods, at_zero)
        masses = None
        if weights is not None:  # An atom that is left out may be NaN.
            atoms, masses = torch.where(weights.kept, atoms, 0), weights.density.squeeze(-1)
        sources = mesh.locate(space.columns(atoms.expand(*replicas, -1, -1), chosen))
        targets = sources if points is atoms else mesh.locate(space.columns(points, chosen))
        table = _on_circles(mesh, kernel_table(self._flattened, mesh, at_zero, flat))
        held = mesh.spread(sources, masses)
        field = _convolved(mesh, mu.add_shards(held) / mu.rows, table)
        if _can_be_reviewed(field, atoms) and kernel_review.current().is_due(self.kernel):
            with torch.no_grad():
                # Each process reviews the field of its own atoms, which needs no collective.
                sharded = atoms.shape[-2] != mu.rows
                own = _convolved(mesh, held / atoms.shape[-2], table) if sharded else field
                atoms = atoms.expand(*replicas, -1, -1)
                self._review(mesh, own, points[..., chosen], atoms[..., chosen], masses, periods)
        sums = mesh.read(field, targets)
        if (moved := mu.own_atoms(x)) is not None:
            sums = sums + _own_change(mu, mesh, table, chosen, points, moved)
        return sums.unflatten(-1, shape)

    def extra_repr(self) -> str:
        return f"bins={self.bins}, period={self.period}, coordinates={self.coordinates}"

    def _require_room(self, periods: Sequence[float], replicas: int, like: Tensor) -> None:
        if len(periods) > 3:
            raise ValueError(
                f"A Convolution takes up to three coordinates, but would get {len(periods)}. "
                "Choose them with coordinates=, or use a plain kernel."
            )
        nodes = math.prod(self.bins * (1 if period < math.inf else 2) for period in periods)
        memory.require(
            _NUMBERS_PER_NODE * len(periods) * nodes * replicas * like.element_size(),
            f"a mesh of {' × '.join([str(self.bins)] * len(periods))} nodes for each replica",
            "Use fewer bins or replicas.",
            like.device,
        )

    def _mesh(
        self, mu: Measure, x: Tensor, chosen: list[int], periods: list[float], at_zero: Tensor
    ) -> tuple[Mesh, Tensor]:
        """A mesh that is periodic, or else holds the atoms and the points ``x``.

        The flags ``(..., 1, c)`` mark its open sides along which all of these coincide.
        """
        like, atoms = at_zero[..., :1], mu.local_atoms
        corners: list[tuple[Tensor, ...]] = []
        for k, period in zip(chosen, periods, strict=True):
            if period < math.inf:
                corners.append((torch.zeros_like(like), torch.full_like(like, period)))
                continue
            values = torch.ops.aten.detach(atoms).narrow(-1, k, 1)
            points = values if x is atoms else torch.ops.aten.detach(x).narrow(-1, k, 1)
            corners.append(tuple(z.expand_as(like) for z in mu.bounds(values, points)))
        low, high = (torch.cat(ends, -1) for ends in zip(*corners, strict=True))
        sides = high - low
        flat = sides <= resolution(low, high)
        if math.inf in periods:
            with torch.no_grad():
                sides = side_lengths(self._flattened, sides, flat, at_zero, self.bins)
        axes = [
            Axis.circle(period, self.bins, x.select(-1, 0))
            if period < math.inf
            else Axis.around(low[..., k], high[..., k], sides[..., k], self.bins)
            for k, period in enumerate(periods)
        ]
        return Mesh(axes), flat

    def _review(
        self,
        mesh: Mesh,
        field: Tensor,
        points: Tensor,
        atoms: Tensor,
        masses: Tensor | None,
        periods: list[float],
    ) -> None:
        """Warn if the ``field`` of the atoms is far from their sum over pairs."""

        def on_mesh(x: Tensor) -> Tensor:
            return mesh.read(field, mesh.locate(x.unbind(-1)))

        spacings = mesh.spacings().expand(*atoms.shape[:-2], 1, -1)
        error = mesh_error(self._flattened, on_mesh, points, atoms, masses, periods, spacings)
        if error is not None:
            cells = " × ".join(f"{float(axis.spacing.max()):.3g}" for axis in mesh.axes)
            kernel_review.current().warn_once(
                "mesh",
                f"The mesh of a Convolution, with cells of {cells}, misses the sum over pairs "
                f"by {error:.0%} at many points. An outlier may have stretched it, the kernel may "
                "be narrower than a cell, or the cloud may be thinner than a cell or than the gaps "
                "between its particles, or too far from 0 for its dtype. Use more bins or "
                "particles, leave outliers out of the measure and the points, or use a plain or "
                "ShortRange kernel.",
                AccuracyWarning,
            )

    def _flattened(self, differences: Tensor) -> Tensor:
        return self._at(differences).flatten(differences.ndim - 1)

    def _at(self, differences: Tensor) -> Tensor:
        values, axis = self.kernel(differences), differences.ndim - 2
        shape = values.shape if isinstance(values, Tensor) and not values.is_complex() else ()
        if len(shape) < differences.ndim or shape[axis] != differences.shape[axis]:
            raise ShapeError(
                f"The kernel of a Convolution must map differences {tuple(differences.shape)} to "
                f"real values (..., M, k), got {shape_or_type(values)}. Keep the last dimension, "
                "with keepdim=True in sums."
            )
        return widened(values, differences).to(differences.dtype)


def _can_be_reviewed(field: Tensor, atoms: Tensor) -> bool:
    plain = guard.can_raise(field) and not _torch.is_transformed(field)
    return plain and atoms.shape[-2] >= MIN_ATOMS


def _own_change(
    mu: Measure, mesh: Mesh, table: Tensor, chosen: list[int], points: Tensor, moved: Tensor
) -> Tensor:
    """The change in each point's sum when its own atom has ``moved``, in an implicit stage."""
    old = mu.own_rows(mu.local_atoms)
    if mu.weights is not None:  # An atom that is left out may be NaN.
        kept = mu.own_rows(mu.weights.kept)
        old, moved = torch.where(kept, old, 0), torch.where(kept, moved, 0)
    at = space.columns(points, chosen)
    before, after = (
        pair_values(mesh.axes, table, at, space.columns(y.expand(*points.shape[:-1], -1), chosen))
        for y in (old, moved)
    )
    change = (after - before) / mu.rows
    return change if mu.weights is None else change * mu.own_rows(mu.weights.density)


def _on_circles(mesh: Mesh, kernel: Tensor) -> Tensor:
    """The ``kernel`` at the differences of nodes, folded onto the circles of the mesh's axes."""
    for dim, axis in enumerate(mesh.axes, -len(mesh.axes)):
        offsets = axis.offsets()
        # Half a period away there are two nearest images, and each gets half the weight.
        halves = torch.where(2 * offsets.abs() == axis.length, 0.5, 1.0).to(kernel.dtype)
        kernel = _folded(kernel * padded_to(halves, -dim), dim, offsets % axis.length, axis.length)
    return kernel


def _convolved(mesh: Mesh, masses: Tensor, kernel: Tensor) -> Tensor:
    """The convolution ``(..., k, nodes)`` of ``masses`` with a ``kernel`` from `_on_circles`."""
    masses, dims = masses.unflatten(-1, mesh.shape), list(range(-len(mesh.axes), 0))
    for dim, axis in zip(dims, mesh.axes, strict=True):
        masses = _folded(masses, dim, axis.places(), axis.length)
    spectrum = torch.fft.rfftn(masses, dim=dims) * torch.fft.rfftn(kernel, dim=dims)
    field = torch.fft.irfftn(spectrum, [axis.length for axis in mesh.axes], dims)
    for dim, axis in zip(dims, mesh.axes, strict=True):
        field = field.index_select(dim, axis.places())
    return field.flatten(dims[0])


def _folded(values: Tensor, dim: int, places: Tensor, length: int) -> Tensor:
    """The sums of ``values`` over equal ``places`` on a circle, along ``dim``."""
    shape = list(values.shape)
    shape[dim] = length
    return values.new_zeros(shape).scatter_add(
        dim, padded_to(places, -dim).expand_as(values), values
    )
