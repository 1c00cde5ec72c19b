"""Taking a run from pause to pause: running cost, recomputation and the watch for divergence."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchmv.checks.particles import non_finite
from torchmv.coefficients.values import as_time
from torchmv.errors import DivergenceError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.driver import Driver
from torchmv.parallel.shards import Shards
from torchmv.solver.engine import Engine
from torchmv.solver.recompute import Recomputation


@dataclass(frozen=True, eq=False)
class State:
    """The particles after ``step`` steps, and the running cost up to there."""

    step: int
    x: Tensor
    cost: Tensor | None = None


@dataclass(frozen=True)
class Run:
    """Yields the states at which a run pauses.

    Attributes:
        next_pause: maps a step to the next one at which the state is wanted.
    """

    engine: Engine
    driver: Driver
    next_pause: Callable[[int], int]
    running_cost: Callable[[Tensor, Tensor, EmpiricalMeasure], Tensor] | None = None

    def states(self, state: State, stop: int) -> Iterator[State]:
        """The states at the pauses after ``state``, the last one at ``stop``."""
        while state.step < stop:
            state = self._advance(state, min(self.next_pause(state.step), stop))
            yield state

    def recomputed_states(self, state: State, stop: int) -> Iterator[State]:
        """`states` in segments of √steps, each taken again when the backward pass gets there."""
        length, driver = math.isqrt(stop - 1) + 1, self.driver
        path = getattr(driver, "path", None) if driver.tracks_gradients else None
        recomputation = Recomputation(self.engine.eager.stepper, self.running_cost, path)
        while state.step < stop:
            if state.step % length == 0:
                recomputation.end_segment()
            end = min(self.next_pause(state.step), state.step - state.step % length + length, stop)
            steps = functools.partial(self._advance_tensors, state.step, end)
            inputs = [state.x] if state.cost is None else [state.x, state.cost]
            yield (state := State(end, *recomputation(steps, inputs)))

    def _advance_tensors(self, start: int, stop: int, values: Sequence[Tensor]) -> list[Tensor]:
        if self.driver.tracks_gradients:  # An earlier block of noise is part of another graph.
            self.driver.use(self.driver.normal_pairs)
        state = self._advance(State(start, *values), stop)
        if state.cost is None or isinstance(state.cost, Tensor):
            return [state.x] if state.cost is None else [state.x, state.cost]
        return [state.x, state.x.new_tensor(state.cost, dtype=torch.float64)]  # a plain number

    def _advance(self, state: State, stop: int) -> State:
        if self.running_cost is None:
            return State(stop, self.engine(state.x, state.step, stop))
        x, cost, grid = state.x, state.cost, self.driver.grid
        for step in range(state.step, stop):
            rate = self.running_cost(as_time(grid.time(step), x), x, self.driver.system.measure(x))
            cost = rate * grid.dt if cost is None else cost + rate * grid.dt
            x = self.engine(x, step, step + 1)
        return State(stop, x, cost)


class Watch:
    """Finds the step at which a run diverged, without a look at every step.

    A look makes a GPU wait for the host. Since a non-finite particle stays so, it is enough to look
    now and then, and to repeat the steps since the last good look one by one.
    """

    def __init__(self, engine: Engine, driver: Driver, state: State, shards: Shards) -> None:
        self.engine, self.grid, self.shards = engine, driver.grid, shards
        self.step, self.x = state.step, state.x.detach()

    def look(self, state: State) -> None:
        """Raise `DivergenceError` if ``state`` is not finite."""
        if state.step > self.step and self._count(state.x):
            self._locate(state)
        self.step, self.x = state.step, state.x.detach()

    def _count(self, x: Tensor) -> int:
        """The number of non-finite particles, on all processes."""
        return self.shards.processes.reduce_counts(non_finite(x))[0]

    @torch.no_grad()
    def _locate(self, state: State) -> None:
        x = self.x
        for step in range(self.step + 1, state.step + 1):
            following = state.x if step == state.step else self.engine(x, step - 1, step)
            if count := self._count(following):
                whole = x.new_empty(()).expand(*x.shape[:-2], self.shards.total, x.shape[-1])
                error = DivergenceError(step, self.grid.time(step), count, whole)
                error.state = x  # the message counts all particles, and the state is this shard
                raise error
            x = following
