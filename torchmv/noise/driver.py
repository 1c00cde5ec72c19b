"""A path bound to one run, which serves the fields of the noise a block of steps at a time."""

from __future__ import annotations

import bisect
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchmv import devices, memory
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.pairwise import Interactions
from torchmv.noise import fields, native_normals
from torchmv.noise.fields import AREAS, Field
from torchmv.noise.generator import PAIR_BYTES, NormalPairs
from torchmv.noise.grid import Grid, UnevenGrid
from torchmv.noise.increment import Increment
from torchmv.noise.integrals import Integrals, area_block
from torchmv.outer_modes import full_precision, uncompiled

_MOST_STEPS = 2**12
# Up to so many Brownian motions, each is a group of its own.
_SEPARATE_MOTIONS = 32


@dataclass(frozen=True)
class System:
    """The particle system that a path is to drive.

    Attributes:
        shape: ``(..., N, m)`` for the particles that this process holds.
        common: the number of common Brownian motions, m0.
        offset, total: for a shard, the index of its first particle and the N of the whole system.
        measure: makes the measure of the whole system from this process's particles.
    """

    shape: tuple[int, ...]
    common: int
    dtype: torch.dtype
    device: torch.device
    offset: int = 0
    total: int | None = None
    measure: Callable[..., EmpiricalMeasure] = EmpiricalMeasure

    @property
    def particles(self) -> int:
        return self.shape[-2] if self.total is None else self.total


class Driver(ABC):
    """Coarsens the fine steps of a path to the steps of a grid.

    Attributes:
        method: the name of the way in which areas are drawn.
        matrix_free: whether areas between particles come as Legendre coefficients.
        tracks_gradients: whether gradients flow to the path itself.
        drawn: the fields that were asked for.
        origin: the time at which the run began, in an earlier call if it is continued.
        edges: the number of fine steps before each time of the grid.
        ratio: the fine steps in a step. Only on an uneven grid may some have more or fewer.
    """

    method: str
    matrix_free = False
    shuffles = False
    tracks_gradients = False
    tolerance = 1.0

    def __init__(self, system: System, grid: Grid, resolution: int) -> None:
        self.system, self.grid, self.origin = system, grid, grid.t0
        self.fine, self.edges = _fine_grid(grid, resolution)
        self.ratio = resolution // grid.steps
        self.drawn: set[Field] = set()
        self.use()

    def use(self, normal_pairs: NormalPairs = native_normals.normal_pairs, block: int = 0) -> None:
        """Draw with this generator from now on, in blocks of at least ``block`` numbers."""
        self.normal_pairs = normal_pairs
        self._blocks: dict[Field, tuple[int, int, Tensor]] = {}
        self._lengths: dict[Field, int] = {}
        self._budget = max(block, devices.tuning(self.system.device).noise_block)

    @abstractmethod
    def fine_increments(self, first: int, count: int, common: bool) -> Tensor:
        """ΔW ``(count, ..., N, m)`` or ΔW⁰ ``(count, ..., 1, m0)`` of consecutive fine steps."""

    @abstractmethod
    def fine_areas(self, kind: Field, first: int, count: int) -> Tensor | None:
        """The areas of consecutive fine steps, or None for zero."""

    def legendre_terms(self, count: int) -> int:
        """The truncation p of the Lions term for a step of ``count`` fine steps."""
        raise NotImplementedError

    def shapes(self) -> dict[Field, tuple[int, ...]]:
        """The fields that this driver can draw, with their shapes for one step."""
        terms = self.legendre_terms(self.ratio) if self.matrix_free else None
        return fields.shapes(self.system.shape, self.system.common, terms)

    def cost(self, name: Field) -> int:
        """About how many numbers it takes to draw a field for one fine step."""
        *replicas, particles, m = self.system.shape
        width = m + self.system.common
        if name == Field.DENSE:
            return math.prod(replicas) * (particles * m + self.system.common) ** 2
        return math.prod(replicas) * particles * (width**2 if name in AREAS else m)

    def block_steps(self, name: Field) -> int:
        """How many steps of a field are drawn at once: an even number, as normals come in pairs."""
        if name not in self._lengths:
            fit = self._budget // (self.cost(name) * self.ratio)
            self._lengths[name] = min(max(2, 2 ** fit.bit_length() // 2), _MOST_STEPS)
        return self._lengths[name]

    def block(self, name: Field, step: int, length: int) -> Tensor:
        """A field for the block of ``length`` steps that holds ``step``.

        Blocks are aligned, so a step's noise does not depend on where a run pauses or resumes.
        """
        start = step - step % length
        if self._blocks.get(name, (None, None))[:2] != (start, length):
            self._blocks.pop(name, None)
            spans = min(length, self.grid.steps - start)
            values = self.draw(name, start * self.ratio, self.ratio, spans)
            self._blocks[name] = start, length, values
        return self._blocks[name][2]

    def increment(self, step: int) -> DrawnIncrement:
        """The noise of one step of the grid."""
        if not isinstance(self.edges, range):
            return self.span(self.edges[step], self.edges[step + 1] - self.edges[step])
        return self.assemble(lambda name: self.field(name, step), step * self.ratio, self.ratio)

    def step_at(self, position: float) -> int:
        """The step of the grid in which a position on the fine grid lies, or which it begins."""
        if isinstance(self.edges, range):
            return int(position // self.ratio)
        return bisect.bisect_right(self.edges, position) - 1

    def stretch(self, first: int) -> float:
        """The length of the fine step ``first``, as a multiple of that for which noise is drawn."""
        return self.fine.length(first) / self.fine.dt

    def groups(self, particles: int, m: int, dt: float) -> int:
        """`Increment.groups` for a step of ``dt``. The estimate's error is then of size δ."""
        if particles * m <= _SEPARATE_MOTIONS:
            return particles * m
        step_size = self.tolerance**2 * max(dt, dt / (self.grid.t1 - self.origin))
        return min(particles * m, math.ceil(m / (particles * step_size) - 1e-9))

    def field(self, name: Field, step: int) -> Tensor:
        """A field for one step of the grid."""
        length = self.block_steps(name)
        return self.block(name, step, length).select(0, step % length)

    def rows(self, name: Field, start: int, stop: int) -> Tensor:
        """A field for the steps from ``start`` up to ``stop``, or up to the end of their block."""
        length = self.block_steps(name)
        return self.block(name, start, length)[start % length :][: stop - start]

    def span(self, first: int, count: int) -> DrawnIncrement:
        """The noise of ``count`` fine steps from the fine step ``first``."""
        return self.assemble(lambda key: self.draw(key, first, count, 1).select(0, 0), first, count)

    def assemble(self, fetch: Callable[[Field], Tensor], first: int, count: int) -> DrawnIncrement:
        """The increment whose fields come from ``fetch``."""
        step_size = self.grid.dt
        dt = step_size if count == self.ratio else count * self.fine.dt
        if isinstance(self.grid, UnevenGrid):
            step_size, dt = self.grid.length(self.step_at(first)), count * self.fine.length(first)
            fetch = _stretched(fetch, self.stretch(first))
        common = fetch(Field.COMMON_DW) if self.system.common else None
        return DrawnIncrement(
            dt,
            fetch(Field.DW),
            common_dW=common,
            step_size=step_size,
            driver=self,
            fetch=fetch,
            first=first,
            count=count,
        )

    def has_areas(self, count: int) -> bool:
        """Whether a span of ``count`` fine steps has areas other than zero."""
        return True

    def require(self, name: Field) -> None:
        """Refuse a field that cannot fit in memory."""
        *_, particles, m = self.system.shape
        advice = "Use fewer particles or replicas, fewer steps or a looser tolerance."
        what = f"the noise of {particles} particles"
        if name == Field.DENSE:
            size = particles * m + self.system.common
            what = f"dense Lévy areas ({size} × {size} for each step and replica)"
            advice = 'Use a BrownianPath with levy_area="legendre" or "auto", or lions=False.'
        memory.require(self.peak_bytes(name), what, advice, self.system.device)

    def peak_bytes(self, name: Field) -> int:
        """About the memory that it takes to draw a block of a field, while the last is in use."""
        cost, tile = self.cost(name), devices.tuning(self.system.device).noise_tile
        numbers = max(2 * cost, min(self._budget, cost * self.fine.steps))
        copies = 6 if name in AREAS else 2
        return copies * numbers * self.system.dtype.itemsize + PAIR_BYTES * min(tile, numbers // 2)

    @uncompiled
    def draw(self, name: Field, first: int, count: int, spans: int) -> Tensor:
        """A field for ``spans`` consecutive spans of ``count`` fine steps each."""
        if name not in self.drawn:
            self.require(name)
            self.drawn.add(name)
        if count > 1 and spans > 1 and self.cost(name) * count * spans > self._budget:
            return torch.cat([self.draw(name, first + k * count, count, 1) for k in range(spans)])
        with full_precision(self.system.device):
            return self.coarsen(name, first, count, spans)

    def coarsen(self, name: Field, first: int, count: int, spans: int) -> Tensor:
        """`draw` for spans that fit in a block together, or for a single span of any size."""
        if name in AREAS:
            return self._chen(name, first, count, spans)
        total = None
        for offset, length in self.pieces(name, count, spans):
            fine = self.fine_increments(first + offset, length * spans, name == Field.COMMON_DW)
            part = fine if length == 1 else fine.unflatten(0, (spans, length)).sum(1)
            total = part if total is None else total + part
        assert total is not None
        return total.squeeze(-2) if name == Field.COMMON_DW else total

    def pieces(self, name: Field, count: int, spans: int) -> Iterator[tuple[int, int]]:
        """(offset, length) of the pieces in which a long span is drawn."""
        length = count if spans > 1 else max(2, self._budget // self.cost(name) // 2 * 2)
        return ((offset, min(length, count - offset)) for offset in range(0, count, length))

    def _chen(self, kind: Field, first: int, count: int, spans: int) -> Tensor:
        """Chen's relation: A = Σ_f A_f + ½ Σ_f (W_f ∧ ΔW_f), with W_f the path before step f."""
        if count == 1 and (fine := self.fine_areas(kind, first, spans)) is not None:
            return fine
        system = self.system
        area = before_a = before_b = torch.zeros((), dtype=system.dtype, device=system.device)
        for offset, length in self.pieces(kind, count, spans):
            increments = functools.partial(self.fine_increments, first + offset, length * spans)
            a, b = (side.unflatten(0, (spans, length)) for side in sides(kind, system, increments))
            path_a, path_b = before_a + a.cumsum(1), before_b + b.cumsum(1)
            area = area + wedge(path_a - a, b, a, path_b - b, 1) * 0.5
            if (fine := self.fine_areas(kind, first + offset, length * spans)) is not None:
                area = area + fine.unflatten(0, (spans, length)).sum(1)
            before_a, before_b = path_a.narrow(1, length - 1, 1), path_b.narrow(1, length - 1, 1)
        return area


def _fine_grid(grid: Grid, resolution: int) -> tuple[Grid, Sequence[int]]:
    """The fine steps of a path for a run on ``grid``, and the places of that grid among them.

    They are equal if the run's times allow it. Otherwise each step is cut into equal parts.
    """
    fine, (ratio, rest) = Grid(grid.t0, grid.t1, resolution), divmod(resolution, grid.steps)
    if isinstance(grid, UnevenGrid):
        if (places := grid.places_on(fine)) is not None:
            return fine, places
        if rest:
            raise ValueError(
                f"The times are not on the path's grid of {resolution} equal steps, and their "
                f"{grid.steps} steps do not divide that number. Choose a resolution that does one."
            )
        fine = grid.divided(ratio)
    if rest:
        raise ValueError(
            f"steps={grid.steps} does not divide the path's resolution of {resolution} steps. "
            "Choose a divisor, or a path whose resolution is a multiple of steps."
        )
    return fine, range(0, resolution + 1, ratio)


def _stretched(fetch: Callable[[Field], Tensor], stretch: float) -> Callable[[Field], Tensor]:
    """The fields of a step that is ``stretch`` times as long, by Brownian scaling."""

    def scaled(name: Field) -> Tensor:
        if name == Field.SHUFFLE:
            return fetch(name)
        return fetch(name) * (stretch if name in AREAS else math.sqrt(stretch))

    return fetch if stretch == 1 else scaled


def sides(kind: Field, system: System, get: Callable[[bool], Tensor]) -> tuple[Tensor, Tensor]:
    """The values for the rows and for the columns of an area, taken from ``get(is_common)``."""
    if kind == Field.MIXED:
        return get(False), get(True)
    values = get(kind == Field.COMMON)
    if kind == Field.DENSE:
        values = values.flatten(-2)
        if system.common:
            values = torch.cat([values, get(True).flatten(-2)], -1)
    return values, values


def wedge(p_a: Tensor, q_b: Tensor, q_a: Tensor, p_b: Tensor, dim: int) -> Tensor:
    """Σ (Pᵃ Qᵇ − Qᵃ Pᵇ) over ``dim``, as a matrix in the last dimensions a and b."""

    def outer(a: Tensor, b: Tensor) -> Tensor:
        if a.shape[-1] * b.shape[-1] <= 16:  # A batched matrix product would be slower here.
            return (a.unsqueeze(-1) * b.unsqueeze(-2)).sum(dim)
        with full_precision(a.device):
            return a.movedim(dim, -1) @ b.movedim(dim, -2)

    return outer(p_a, q_b) - outer(q_a, p_b)


@dataclass(frozen=True, eq=False, kw_only=True)
class DrawnIncrement(Increment):
    """An increment over the fine steps ``first`` to ``first + count - 1`` of a driver's path.

    Its areas are drawn on demand, through `integrals`. With ``interactions``, all its measures
    evaluate their kernels through that one object.
    """

    driver: Driver = field(repr=False)
    fetch: Callable[[Field], Tensor] = field(repr=False)
    first: int
    count: int
    interactions: Interactions | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        """Skip the checks, since a driver's fields are right by construction."""

    def measure(self, atoms: Tensor) -> EmpiricalMeasure:
        shuffle = (lambda: self.fetch(Field.SHUFFLE)) if self.driver.shuffles else None
        return self.driver.system.measure(atoms, shuffle=shuffle, interactions=self.interactions)

    def groups(self, particles: int, m: int) -> int:
        return self.driver.groups(particles, m, self.delta)

    def require_cross_areas(self) -> None:
        driver = self.driver
        is_dense = not driver.matrix_free and driver.has_areas(self.count)
        if is_dense and Field.DENSE not in driver.drawn:
            driver.require(Field.DENSE)

    def integrals(self, between_particles: bool) -> Integrals:
        driver, (particles, m) = self.driver, self.dW.shape[-2:]

        def area(kind: Field) -> Tensor | None:
            if not driver.has_areas(self.count):
                return None
            if between_particles and not driver.matrix_free:
                return area_block(self.fetch(Field.DENSE), kind, particles, m)
            return self.fetch(kind)

        def legendre() -> tuple[Tensor, Tensor | None]:
            common = self.fetch(Field.COMMON_LEGENDRE) if driver.system.common else None
            return self.fetch(Field.LEGENDRE), common

        coefficients = legendre if driver.matrix_free else None
        return Integrals(self.dt, self.dW, self.common_dW, area, coefficients)
