"""One program that draws the noise and takes the steps. Each thread draws for its own particles."""

import functools
import math

import torch
from torch import Tensor

from torchmv.compiler.graph import StepGraph
from torchmv.compiler.program import Program
from torchmv.compiler.trace import TIME, noise_fields
from torchmv.noise import generator
from torchmv.noise.brownian import BrownianDriver, Stream
from torchmv.noise.driver import Driver
from torchmv.noise.fields import Field

# The fields that are plain normal draws, and their Legendre coefficients.
_COEFFICIENTS = {Field.DW: 0, Field.LEGENDRE: 1}


class FusedLoop:
    """Takes steps in pairs, since normals come in pairs. A step outside the range is discarded."""

    @staticmethod
    def suits(driver: Driver, graph: StepGraph, fields: list[str]) -> bool:
        """Whether drawing is most of the work, and a particle needs at most two draws a step."""
        return (
            isinstance(driver, BrownianDriver)
            and graph.short
            and driver.ratio == driver.system.shape[-1] == 1
            and {TIME, *_COEFFICIENTS}.issuperset(fields)
            and (Field.LEGENDRE not in fields or driver.legendre_terms(1) == 1)
        )

    def __init__(
        self, driver: Driver, graph: StepGraph, fields: list[str], constants: list[Tensor]
    ) -> None:
        assert isinstance(driver, BrownianDriver)
        driver.drawn.update(noise_fields(fields))
        grid, key = driver.grid, generator.stream_key(driver.path.seed, int(Stream.LEGENDRE), 0)
        reals = torch.tensor(
            [grid.t0, grid.dt, math.sqrt(grid.dt)], dtype=torch.float64, device="cpu"
        )
        lanes = driver.lanes[0].view(driver.system.shape)
        self.program = _program(graph, tuple(fields))
        self._inputs = [lanes, torch.tensor(key, device="cpu"), reals, *constants]
        self._varying = [graph.varying[0]] * 2
        self._first = driver.path.numbering.step

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        first = self._first  # The program numbers the steps of the path, not those of this run.
        limits = torch.tensor([first + start, first + stop, first], device="cpu")
        return self.program([x, *self._inputs, limits], self._varying)

    def compile(self, x: Tensor) -> None:
        """Compile now, so that a failure comes before the run."""
        self(x, 0, 0)


@functools.lru_cache(maxsize=128)
def _program(graph: StepGraph, fields: tuple[str, ...]) -> Program:
    module = graph.module()
    drawn = noise_fields(fields)

    def fused(x: Tensor, lanes: Tensor, key: Tensor, reals: Tensor, *inputs: Tensor) -> Tensor:
        constants, limits = inputs[:-1], inputs[-1]

        def two_steps(pair: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            normals = {
                name: generator.normal_pair(
                    pair, _COEFFICIENTS[name], key[0], key[1], lanes, reals[2], x.dtype
                )
                for name in drawn
            }
            for odd in (0, 1):
                step = 2 * pair + odd
                values: dict[str, Tensor] = {name: normals[name][odd] for name in drawn}
                # abs prevents a fused multiply-add, so that t is rounded as in an eager run.
                values[TIME] = reals[0] + ((step - limits[2]) * reals[1]).abs()
                if Field.LEGENDRE in values:
                    values[Field.LEGENDRE] = values[Field.LEGENDRE].unsqueeze(0)
                (following,) = module(x, *(values[name] for name in fields), *constants)
                x = following.where(step < limits[1] if odd else step >= limits[0], x)
            return pair + 1, x

        first = limits[0] >> 1
        return torch.while_loop(lambda pair, x: 2 * pair < limits[1], two_steps, (first, x))[1]

    return graph.program(fused)
