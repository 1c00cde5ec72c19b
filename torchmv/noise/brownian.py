"""A Brownian path that is a function of its seed."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from torchmv import arguments
from torchmv.noise import areas, generator
from torchmv.noise.areas.legendre import coarsening
from torchmv.noise.driver import Driver, System, sides, wedge
from torchmv.noise.fields import AREAS, COEFFICIENTS, Field
from torchmv.noise.grid import Grid
from torchmv.noise.integrals import area_block
from torchmv.noise.path import Path

LEVY_AREAS = ("auto", *areas.METHODS)


class Stream(IntEnum):
    """Independent families of draws. Common noise takes the odd number after each."""

    LEGENDRE = 0  # coefficient 0 is the increment
    OWN_TAIL = 2
    FOURIER = 4
    MIXED_TAIL = 6
    CROSS_TAIL = 8
    SHUFFLE = 10
    BRIDGE = 12
    # Event k of a stepper adds 256 k to these.
    CROSSING = 14
    CANDIDATES = 16
    OWN_MARKS = 18
    OTHER_MARKS = 20
    RESAMPLING = 22


class Numbering(NamedTuple):
    """Where a path's draws begin in the generator."""

    parts: int  # the systems into which each replica is split, or 0
    replica: int  # the number of the first replica
    step: int  # the fine steps that earlier calls of a continued run have used
    origin: float | None  # the time at which the first of those calls began


@dataclass(frozen=True)
class BrownianPath(Path):
    """One Brownian path on ``resolution`` fine steps, usable at any ``steps`` that divides it.

    Nothing is stored: a particle's increments are a function of the seed and of its indices.

    Args:
        seed: an integer in [0, 2⁶⁴).
        levy_area: ``"legendre"``, ``"mrongowius-roessler"``, ``"wiktorsson"``, or ``"auto"`` for
            the cheapest of them at the path's resolution.
        tolerance: the root-mean-square error that areas may add in one step, in units of δ^{3/2}.

    Example:
        >>> import torch, torchmv as mv
        >>> path = mv.BrownianPath(seed=0, resolution=8)
        >>> fine, coarse = (path.increments((3, 1), t1=1.0, steps=n) for n in (8, 2))
        >>> coarse.shape, torch.allclose(fine.sum(0), coarse.sum(0), atol=1e-6)
        (torch.Size([2, 3, 1]), True)
    """

    seed: int
    resolution: int
    levy_area: str = "auto"
    tolerance: float = 1.0
    # Checkpoints and pickles store these by name. `Numbering` says what they mean.
    _parts: int = field(default=0, kw_only=True, repr=False)
    _first_replica: int = field(default=0, kw_only=True, repr=False)
    _first_step: int = field(default=0, kw_only=True, repr=False)
    _origin: float | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        most = generator.MAX_STEPS - self._first_step
        resolution = arguments.integer("resolution", self.resolution, maximum=most)
        object.__setattr__(self, "resolution", resolution)
        object.__setattr__(self, "seed", generator.check_seed(self.seed))
        object.__setattr__(self, "tolerance", arguments.positive("tolerance", self.tolerance))
        if self.levy_area not in LEVY_AREAS:
            raise ValueError(f"levy_area must be one of {LEVY_AREAS}, got {self.levy_area!r}.")

    def split(self, parts: int) -> BrownianPath:
        """This path for particles ``(..., parts, N/parts, d)``.

        Each part is a system of its own, driven by its block of the N Brownian motions and by the
        same common noise. Areas are those of the whole system only with ``levy_area="legendre"``.
        """
        return replace(self, _parts=arguments.integer("parts", parts))

    def from_replica(self, first: int) -> BrownianPath:
        """This path with its replicas numbered from ``first``, to run them in batches."""
        return replace(self, _first_replica=arguments.integer("first", first, minimum=0))

    def continuing(self, steps: int, origin: float | None) -> BrownianPath:
        """This path after the ``steps`` fine steps that earlier calls used from ``origin`` on."""
        return replace(self, _first_step=steps, _origin=origin)

    @property
    def numbering(self) -> Numbering:
        return Numbering(self._parts, self._first_replica, self._first_step, self._origin)

    def bind(self, system: System, grid: Grid) -> BrownianDriver:
        return BrownianDriver(self, system, grid)


class BrownianDriver(Driver):
    """Draws the fields of a `BrownianPath`."""

    def __init__(self, path: BrownianPath, system: System, grid: Grid) -> None:
        super().__init__(system, grid, path.resolution)
        self.path, sharded = path, system.total is not None
        self.origin = grid.t0 if path.numbering.origin is None else path.numbering.origin
        particles, m = system.particles, system.shape[-1]
        budget = self._error_budget(1)
        if path.levy_area == "auto" and not sharded:
            self.areas = areas.cheapest(particles, m, budget)
        else:
            self.areas = areas.METHODS["legendre" if path.levy_area == "auto" else path.levy_area]
        self.method, self.matrix_free = self.areas.name, self.areas.matrix_free
        self.shuffles, self.tolerance = not sharded, path.tolerance
        self.terms = self.areas.terms(particles, m, system.common, budget)
        self.lanes = self._number_lanes()
        self._keys: dict[tuple[int, int], Tensor] = {}

    def _error_budget(self, count: int) -> float:
        """The mean-square error, in units of δ², that the areas of ``count`` fine steps may have.

        On a horizon below 1, δ is measured against the horizon, so the unit of time has no effect.
        The horizon of a continued run includes the earlier calls, as that of one whole run would.
        """
        dt, steps = self.fine.dt, self.fine.steps
        if (origin := self.path.numbering.origin) is not None:
            horizon = self.fine.t1 - origin
            steps = round(horizon / dt)
            if math.isclose(horizon / steps, dt):  # Rounding must not decide a truncation.
                dt = horizon / steps
        return self.path.tolerance**2 * count * max(dt, 1 / steps)

    def _number_lanes(self) -> tuple[Tensor, Tensor]:
        """The generator's lanes, for each particle and for the common noise of each system."""
        *leading, particles, _ = self.system.shape
        parts, first, *_ = self.path.numbering
        if parts and leading[-1:] != [parts]:
            raise ValueError(
                f"A path split in {parts} needs particles of shape (..., {parts}, N/{parts}, d), "
                f"but their leading dimensions are {tuple(leading)}."
            )
        parts = parts or 1
        if max(first + math.prod(leading), parts * self.system.particles) > generator.MAX_INDEX:
            raise ValueError("A BrownianPath numbers at most 2³² particles and 2³² replicas.")
        systems = torch.arange(math.prod(leading), device=self.system.device)
        replica = (first + systems // parts) << 32
        start = replica + systems % parts * self.system.particles + self.system.offset
        own = start.unsqueeze(-1) + torch.arange(particles, device=self.system.device)
        return own.flatten(), replica

    def normal(
        self,
        stream: int,
        first: int,
        count: int,
        coefficients: range,
        *,
        common: bool = False,
        scale: float = 1.0,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Normals ``(count, len(coefficients), ..., N, m)`` for consecutive fine steps.

        With ``common`` they are ``(count, len(coefficients), ..., 1, m0)``.
        """
        system, device = self.system, self.system.device
        shape = (*system.shape[:-2], 1, system.common) if common else system.shape
        stream, m, first = stream + common, shape[-1], first + self.path.numbering.step
        if (stream, m) not in self._keys:
            keys = [generator.stream_key(self.path.seed, int(stream), k) for k in range(m)]
            self._keys[stream, m] = torch.tensor(keys).to(device)
        pairs = torch.arange(first // 2, (first + count + 1) // 2, device=device)
        index = torch.arange(coefficients.start, coefficients.stop, device=device)
        words = pairs.view(-1, 1, 1), index.view(-1, 1), *self._keys[stream, m].unbind(-1)
        rows = torch.stack(torch.broadcast_tensors(*words)).view(4, -1, 1)
        factor = torch.full((), scale, dtype=torch.float64, device=device)
        values = self.normal_pairs(rows, self.lanes[common], factor, dtype or system.dtype)
        values = values.view(-1, len(coefficients), m, 2, *shape[:-1]).movedim((3, 2), (1, -1))
        return torch.ops.aten.contiguous(values).flatten(0, 1).narrow(0, first % 2, count)

    def fine_increments(self, first: int, count: int, common: bool) -> Tensor:
        scale = math.sqrt(self.fine.dt)
        dW = self.normal(Stream.LEGENDRE, first, count, range(1), common=common, scale=scale)
        return dW.squeeze(1)

    def fine_areas(self, kind: Field, first: int, count: int) -> Tensor:
        method, terms = self.areas, self.terms

        def draw(stream: int, coefficients: range) -> tuple[Tensor, Tensor]:
            normal = functools.partial(self.normal, stream, first, count, coefficients)
            return sides(kind, self.system, lambda common: normal(common=common))

        w_a, w_b = draw(Stream.LEGENDRE, range(1))
        normals_a, normals_b = draw(method.stream, range(1, 1 + method.draws(terms)))
        p_a, q_a = method.series(w_a, normals_a, terms)
        tail = self._tail(kind, first, count) * method.tail_scale(terms)
        if kind == Field.DENSE:
            p_a, q_a, tail = method.dense(w_a, p_a, q_a, tail)
        p_b, q_b = method.series(w_b, normals_b, terms) if kind == Field.MIXED else (p_a, q_a)
        return (wedge(p_a, q_b, q_a, p_b, 1) + tail) * self.fine.dt

    def _tail(self, kind: Field, first: int, count: int) -> Tensor:
        """The block ``kind`` of one antisymmetric matrix of normals."""
        *_, particles, m = self.system.shape
        shared = self.system.common

        def draw(stream: Stream, columns: int, common: bool = False) -> Tensor:
            return self.normal(stream, first, count, range(columns), common=common).movedim(1, -1)

        if kind == Field.MIXED:
            return draw(Stream.MIXED_TAIL, shared)
        if kind == Field.DENSE:
            upper = draw(Stream.CROSS_TAIL, particles * m).flatten(-3, -2)
            upper = torch.nn.functional.pad(upper, (0, shared, 0, shared))
            for block in [Field.OWN] * (m > 1) + [Field.MIXED, Field.COMMON] * (shared > 0):
                place = area_block(upper, block, particles, m)
                torch.ops.aten.copy_(place, self._tail(block, first, count))
        else:
            is_common = kind == Field.COMMON
            upper = draw(Stream.OWN_TAIL, shared if is_common else m, is_common)
        upper = upper.triu(1)
        return upper - upper.mT

    def legendre_terms(self, count: int) -> int:
        particles, m = self.system.particles, self.system.shape[-1]
        return self.areas.cross_terms(particles, m, self._error_budget(count))

    def cost(self, name: Field) -> int:
        increments = super().cost(Field.DW)
        if name in COEFFICIENTS:
            return increments * (1 + self.legendre_terms(self.ratio))
        if name in AREAS:
            return super().cost(name) + increments * self.areas.draws(self.terms)
        return increments

    def coarsen(self, name: Field, first: int, count: int, spans: int) -> Tensor:
        if name == Field.SHUFFLE:  # Each step takes the order of its first fine step.
            length = count * (spans - 1) + 1  # The draws are float64, since float32 ones would tie.
            draws = self.normal(Stream.SHUFFLE, first, length, range(1), dtype=torch.float64)
            starts = torch.arange(0, length, count, device=draws.device)
            return draws.select(1, 0).select(-1, 0).index_select(0, starts).argsort(stable=True)
        if name in COEFFICIENTS:
            return self._legendre(name, first, count, spans)
        return super().coarsen(name, first, count, spans)

    def _legendre(self, name: Field, first: int, count: int, spans: int) -> Tensor:
        terms, common = self.legendre_terms(count), name == Field.COMMON_LEGENDRE

        def draw(start: int, length: int, lowest: int) -> Tensor:
            wanted, scale = range(lowest, terms + 1), math.sqrt(self.fine.dt)
            return self.normal(Stream.LEGENDRE, start, length, wanted, common=common, scale=scale)

        if count == 1:
            return draw(first, spans, 1)
        weights = torch.from_numpy(coarsening(terms, count)[1:])
        weights = weights.to(self.system.device, self.system.dtype, non_blocking=True)
        total = weights.new_zeros(())
        for offset, length in self.pieces(name, count, spans):
            fine = draw(first + offset, length * spans, 0)
            matrix = weights.narrow(1, offset, length).flatten(1)
            coarse = matrix @ fine.view(spans, length * (terms + 1), -1)
            total = total + coarse.view(spans, terms, *fine.shape[2:])
        return total
