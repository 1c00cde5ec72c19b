"""What happens between steps: saving, callbacks, checkpoints and the checks of a run."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor
from tqdm import tqdm

from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.parallel.shards import Shards
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import leaving_no_trace
from torchmv.solver.accuracy.review import Review
from torchmv.solver.engine import Engine
from torchmv.solver.keeper import Keeper
from torchmv.solver.record import Record, Solution
from torchmv.solver.run import Run, State, Watch

Callback = Callable[[int, float, Tensor], object]

_PROGRESS_DELAY = 2.0


@dataclass(frozen=True, eq=False)
class Loop:
    """Pauses depend on the step's number alone: all processes, and a resumed run, share them."""

    stepper: Stepper
    engine: Engine
    record: Record
    shards: Shards
    running_cost: Callable[[Tensor, Tensor, EmpiricalMeasure], Tensor] | None
    callback: Callback | None
    callback_every: int
    look_every: int
    keeper: Keeper | None

    def finish(self, state: State, recompute: bool, progress: bool | None) -> Solution:
        """Take the steps after ``state``."""
        driver, keeper, periods = self.record.driver, self.keeper, self._periods()
        steps = driver.grid.steps
        review = Review(self.stepper, driver, self.shards, state, self.look_every // 2)
        if review.every is not None:
            periods.append(review.every)

        def next_pause(step: int) -> int:
            pauses = [step - step % period + period for period in periods]
            if (index := self.record.next_index((step + 1) * driver.ratio)) is not None:
                pauses.append(index // driver.ratio)
            return min(pauses)

        run = Run(self.engine, driver, next_pause, self.running_cost)
        watch = Watch(self.engine, driver, state, self.shards)
        states = (run.recomputed_states if recompute else run.states)(state, steps)
        signals = contextlib.nullcontext() if keeper is None else keeper.signals
        with signals, self._bar(state.step, steps, progress) as bar:
            for state in states:
                last = state.step == steps
                looking = last or any(state.step % period == 0 for period in periods)
                if looking:
                    watch.look(state)
                try:
                    self.keep(state)
                except Exception:  # an observable may fail because the run has diverged
                    if self.shards.processes.group is None:  # others would not join this look
                        watch.look(state)
                    raise
                review.pause(state)
                if self.callback is not None and (last or state.step % self.callback_every == 0):
                    self.callback(state.step, driver.grid.time(state.step), state.x)
                if keeper is not None and looking:
                    keeper.offer(state, self.record, self.callback, self.engine.compiled, last)
                bar.update(state.step - bar.n)
        return self.record.solution(state.x, state.cost, self.engine.compiled)

    def keep(self, state: State) -> None:
        """Record what is due from this state up to the next, by a part of a step if need be."""
        record, driver = self.record, self.record.driver
        first = index = state.step * driver.ratio
        while (due := record.next_index(index)) is not None and due < first + driver.ratio:
            x = state.x
            if due > first:
                increment = driver.span(first, due - first)
                with leaving_no_trace(self.stepper):  # The whole step is still to be taken.
                    x = self.stepper(driver.grid.time(state.step), x, increment)
            record.keep(due, x)
            index = due + 1

    def _periods(self) -> list[int]:
        periods = [self.look_every]
        if self.callback is not None:
            periods.append(self.callback_every)
        if self.keeper is not None and self.keeper.checkpoint.every:
            periods.append(self.keeper.checkpoint.every)
        return periods

    def _bar(self, done: int, steps: int, progress: bool | None) -> tqdm:
        hidden = None if progress is None else not progress
        return tqdm(
            initial=done,
            total=steps,
            unit="step",
            delay=0.0 if progress else _PROGRESS_DELAY,
            disable=hidden if self.shards.processes.rank == 0 else True,
            leave=False,
        )
