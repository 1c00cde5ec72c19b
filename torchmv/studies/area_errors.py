"""The error of the Lévy areas that a path draws, which two solves on that path cannot reveal.

A coarse step's area is the sum of the fine steps' areas and the area of their polygon. An error in
the fine areas is therefore common to all levels and cancels between any two. This module measures
the error of the areas in a run on its own grid, and makes a path with errors of that size.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchmv.noise.brownian import BrownianDriver, BrownianPath
from torchmv.noise.driver import System, sides
from torchmv.noise.fields import AREAS, Field
from torchmv.noise.generator import derive_seed
from torchmv.noise.grid import Grid
from torchmv.noise.integrals import area_block

# The areas' law is tested on this many systems, and fails beyond this many standard errors.
SAMPLES = 2**14
SIGNIFICANCE = 6.0
# The mean square of an exact area, in units of δ².
AREA_VARIANCE = 0.25


def area_errors(
    path: BrownianPath, system: System, grids: Sequence[Grid]
) -> list[dict[str, float]]:
    """Return the mean-square errors of the areas, in units of δ², for a run on each grid.

    The keys are "own", "mixed", "common" and, for dense areas between particles, "cross". An error
    is the method's bound at its truncation, or the share of the variance that the draws miss. A
    kind of area is left out if it is accurate enough for order 1 on every grid.
    """
    errors = [_errors(replace(path, resolution=grid.steps), system, grid) for grid in grids]
    inaccurate = {
        kind
        for grid, each in zip(grids, errors, strict=True)
        for kind, error in each.items()
        if error > max(grid.dt, 1 / grid.steps) * (system.particles if kind == "cross" else 1)
    }
    return [{kind: each[kind] for kind in inaccurate} for each in errors]


def _errors(path: BrownianPath, system: System, grid: Grid) -> dict[str, float]:
    driver = path.bind(system, grid)
    method, terms = driver.areas, driver.terms
    particles, m, common = system.particles, system.shape[-1], system.common
    # Legendre's areas between particles are truncated anew on each level, so their error shows.
    dense = particles > 1 and not method.matrix_free
    present = {"own": m > 1, "mixed": common > 0, "common": common > 1, "cross": dense}
    errors = {kind: method.error(terms, m + common) for kind in present if present[kind]}
    if dense:
        errors["cross"] = method.cross_error(terms, particles, m)
    if errors:
        for kind, ratios in _variance_ratios(path, system, grid, list(errors)):
            gap = abs(float(ratios.mean()) - 1)
            if gap > SIGNIFICANCE * float(ratios.std()) / math.sqrt(len(ratios)):
                errors[kind] = max(errors[kind], gap * AREA_VARIANCE)
    return errors


def _variance_ratios(
    path: BrownianPath, system: System, grid: Grid, kinds: list[str]
) -> Iterator[tuple[str, Tensor]]:
    """Independent values of A² over its exact mean δ (δ + ΔWₐ² + ΔW_b²) / 12, for each kind."""
    rows, m, dense = 1 + ("cross" in kinds), min(system.shape[-1], 2), "cross" in kinds
    # The law must be right at any truncation, so use the short one of a very large system.
    shape, cpu = (SAMPLES, rows, m), torch.device("cpu")
    few = System(shape, min(system.common, 2), torch.float64, cpu, total=2**20)
    test_path = BrownianPath(0, path.resolution, path.levy_area, max(path.tolerance, 1.0))
    driver = test_path.bind(few, grid)

    def ratios(name: Field) -> Tensor:
        a, b = sides(name, few, lambda common: driver.fine_increments(0, 1, common))
        mean = grid.dt * (grid.dt + a.unsqueeze(-1) ** 2 + b.unsqueeze(-2) ** 2) / 12
        return (driver.draw(name, 0, 1, 1) ** 2 / mean)[0]

    whole = ratios(Field.DENSE) if dense else None
    for kind in kinds:
        if kind != "cross":
            yield kind, ratios(Field(kind))[:, 0, 0, -1]
        if whole is not None and kind == "cross":
            yield kind, whole[:, 0, m]
        elif whole is not None:
            yield kind, area_block(whole, Field(kind), rows, m)[:, 0, 0, -1]


@dataclass(frozen=True)
class PerturbedPath(BrownianPath):
    """A path whose areas get independent errors, of the mean squares that `area_errors` gave."""

    errors: Mapping[str, float] = field(default_factory=dict, kw_only=True, hash=False)

    def bind(self, system: System, grid: Grid) -> BrownianDriver:
        return _PerturbedDriver(self, system, grid)


class _PerturbedDriver(BrownianDriver):
    path: PerturbedPath

    def draw(self, name: Field, first: int, count: int, spans: int) -> Tensor:
        values = super().draw(name, first, count, spans)
        if name not in AREAS:
            return values
        seed = derive_seed(self.path.seed, "perturbed", name, first, self.path.numbering.replica)
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(values.shape, generator=generator, dtype=torch.float64, device="cpu")
        noise = noise * self._mean_squares(name, values.shape[-1]).sqrt()
        if name != Field.MIXED:
            noise = noise.triu(1) - noise.triu(1).mT
        return values + (noise * self.fine.dt * math.sqrt(count)).to(values)

    def _mean_squares(self, name: Field, size: int) -> Tensor:
        errors = self.path.errors
        if name != Field.DENSE:
            return torch.tensor(errors.get(name, 0.0), dtype=torch.float64, device="cpu")
        cross = errors.get("cross", 0.0)
        squares = torch.full((size, size), cross, dtype=torch.float64, device="cpu")
        for kind in (Field.OWN, Field.MIXED, Field.COMMON):
            area_block(squares, kind, *self.system.shape[-2:]).fill_(errors.get(kind, 0.0))
        return squares
