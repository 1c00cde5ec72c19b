"""Compiled steps whose noise is drawn by a separate program, for a block of steps at a time."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchmv import _torch, devices
from torchmv.compiler.gradient import CompiledStep, Pullback
from torchmv.compiler.graph import StepGraph, single_program
from torchmv.compiler.program import Program, dense, options
from torchmv.compiler.trace import TILE, TIME, noise_fields
from torchmv.noise import generator
from torchmv.noise.driver import Driver
from torchmv.noise.fields import Field

# A block of noise holds this many numbers, since starting a block costs about 0.3 ms.
_BLOCK = 2**20


class Stepwise:
    """Calls a program for each step. Runs with gradients, tiled pairs or a GPU need this."""

    def __init__(
        self,
        driver: Driver,
        graph: StepGraph,
        fields: list[str],
        constants: list[Tensor],
        pullback: Pullback | None = None,
    ) -> None:
        self.driver, self.fields, self.constants = driver, fields, constants
        self.varying, self.pullback = graph.varying, pullback
        self.program = self._program(graph)
        noise = noise_fields(fields) or [Field.DW]
        driver.use(normal_pairs, _BLOCK)
        self._length = min(map(driver.block_steps, noise))
        if max(map(driver.cost, noise)) <= _BLOCK // 2:
            self._length = max(self._length, 4)  # Each thread draws for a pair of steps.

    def __call__(self, x: Tensor, start: int, stop: int) -> Tensor:
        while start < stop:
            row = start % self._length
            rows = range(row, min(self._length, row + stop - start))
            x = self._advance(x, self._blocks(start), rows)
            start += len(rows)
        return x

    def compile(self, x: Tensor) -> None:
        """Compile now, so that a failure comes before the run."""
        inputs = self._inputs(x, self._blocks(0), 0)
        self._step(inputs)
        if self.pullback is not None:
            with torch.no_grad():
                self.pullback(torch.zeros_like(x), inputs)

    def _program(self, graph: StepGraph) -> Program:
        return single_program(graph)

    def _advance(self, x: Tensor, blocks: list[Tensor], rows: range) -> Tensor:
        for row in rows:
            inputs = self._inputs(x, blocks, row)
            if self.pullback is None:
                x = self._step(inputs)
            else:
                sources = self.pullback.derivative.sources
                x = CompiledStep.apply(self._step, self.pullback, *inputs, *sources)
        return x

    def _inputs(self, x: Tensor, blocks: list[Tensor], row: int) -> list[Tensor]:
        return [x, *(block.select(0, row) for block in blocks)]

    def _step(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.program([*inputs, *self.constants], self.varying)[0]

    def _blocks(self, step: int) -> list[Tensor]:
        """The fields for the block that holds ``step``."""
        first, length = step - step % self._length, self._length
        blocks, device = [], self.driver.system.device
        for name in self.fields:
            if name == TIME:
                block = self.driver.grid.times(first, first + length, device)
            elif name == TILE:  # The program sets it.
                block = torch.zeros(length, dtype=torch.long, device=device)
            else:
                block = self.driver.block(Field(name), step, length)
            # Repeat a single step, since PyTorch compiles a separate program for a size of 1.
            blocks.append(dense(torch.cat([block, block]) if len(block) == 1 else block))
        return blocks


class BlockLoop(Stepwise):
    """Compiles the loop over a block too. On a GPU, its condition would make the host wait."""

    def compile(self, x: Tensor) -> None:
        self._advance(x, self._blocks(0), range(0))

    def _program(self, graph: StepGraph) -> Program:
        return _loop_program(graph, len(self.fields))

    def _advance(self, x: Tensor, blocks: list[Tensor], rows: range) -> Tensor:
        limits = [torch.full((), limit, device="cpu") for limit in (rows.start, rows.stop)]
        shifted = [[0, *(dim + 1 for dim in dims)] for dims in self.varying[1:]]
        return self.program([x, *blocks, *self.constants, *limits], [self.varying[0], *shifted])


@functools.lru_cache(maxsize=128)
def _loop_program(graph: StepGraph, fields: int) -> Program:
    module = graph.module()

    def loop(x: Tensor, *inputs: Tensor) -> Tensor:
        blocks, constants, (start, stop) = inputs[:fields], inputs[fields:-2], inputs[-2:]

        def step(row: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
            values = [block.index_select(0, row.unsqueeze(0)).squeeze(0) for block in blocks]
            return row + 1, module(x, *values, *constants)[0].clone()

        return torch.while_loop(lambda row, x: row < stop, step, (start, x))[1]

    return graph.program(loop)


def normal_pairs(rows: Tensor, lanes: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """`generator.normal_pairs`, compiled once for all models and sizes."""
    # A size of 1 would get a program of its own. A random batch draws from inside a coefficient.
    if len(lanes) == 1 or _torch.is_intercepted():
        return generator.tiled_normal_pairs(rows, lanes, scale, dtype)
    program = _noise_program(lanes.device, dtype, torch.get_num_threads())
    count = rows.shape[1]
    if count == 1 and len(lanes) > _BLOCK // 4:  # So large a system always has blocks of one row.
        return program([dense(rows), lanes, scale], [[], [0]])
    rows = dense(rows if count > 1 else rows.expand(-1, 2, -1))
    return program([rows, lanes, scale], [[1], [0]]).narrow(0, 0, count)


@functools.cache
def _noise_program(device: torch.device, dtype: torch.dtype, threads: int) -> Program:
    def draw(rows: Tensor, lanes: Tensor, scale: Tensor) -> Tensor:
        return generator.normal_pairs(rows, lanes, scale, dtype)

    chosen = options(devices.runs_cpp(device), threads)
    return Program(draw, f"noise_{device.type}_{dtype.itemsize}_{threads}", chosen)
