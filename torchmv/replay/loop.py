"""Many steps by replay."""

import bisect
import contextlib
import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import differs, quasi_random
from torchmv.noise.fields import Field
from torchmv.replay.function import Function
from torchmv.replay.recording import Unrecordable
from torchmv.replay.step import PARTICLES, TIME, Output, Plan, RecordedStep, trial_point
from torchmv.snapshot import restoring_state
from torchmv.snapshot.records import identical


def rows_due(output: Output, start: int, stop: int, last: int) -> range:
    """The rows for the steps after ``start`` up to ``stop``. The ``last`` is left to the caller."""
    first = bisect.bisect_right(output.steps, start)
    return range(first, bisect.bisect_right(output.steps, min(stop, last - 1)))


class ReplayLoop:
    """Takes steps with the kernels of an eager step, and so gives identical values."""

    def __init__(self, recorded: RecordedStep) -> None:
        self.recorded, self.plan = recorded, recorded.plan
        tape, moving = recorded.tape, 1 + (self.plan.rate is not None)
        self._step = Function(tape.giving(tape.outputs[:moving]))
        self._outputs = [Function(tape.giving([value])) for value in tape.outputs[moving:]]
        if any(f.tape.inputs.keys() - {PARTICLES, TIME} for f in self._outputs):
            raise Unrecordable("An output reads the noise.")

    def for_later_runs(self) -> Callable[[Plan], "ReplayLoop"]:
        """Gives this loop for another run of the same step, and keeps no run's noise alive."""
        return self.for_plan(cast(Plan, None)).for_plan

    def for_plan(self, plan: Plan) -> "ReplayLoop":
        other = copy.copy(self)
        other.plan, other.recorded = plan, replace(self.recorded, plan=plan)
        return other

    def is_stale(self) -> bool:
        """Whether the model has changed. Each call reads the captured tensors anew."""
        state = self.recorded.state
        if self.recorded.reads_constants:
            return state.changed() is not None
        return state.changed_besides_training()

    def __call__(
        self, x: Tensor, cost: Tensor | None, start: int, stop: int
    ) -> tuple[Tensor, Tensor | None]:
        """The particles and the cost after ``stop`` steps. The outputs are kept on the way."""
        plan, grid, tracking = self.plan, self.plan.driver.grid, self.recorded.sources is not None
        with contextlib.nullcontext() if tracking else torch.no_grad():
            step, names = self._step.bound(), list(self._step.tape.inputs)
            due: dict[int, list[Any]] = {}
            for output, f in zip(plan.outputs, self._outputs, strict=True):
                rows = rows_due(output, start, stop, grid.steps)
                replay = f.bound() if rows else None
                for row in rows:
                    due.setdefault(output.steps[row], []).append((output, row, replay, f.tape))
            x = x.contiguous()
            while start < stop:
                count, columns = self._inputs(start, stop, x.device)
                times = grid.times(start + 1, start + count + 1, x.device) if due else x
                for k in range(count):
                    x, *added = step(*[x if n == PARTICLES else columns[n][k] for n in names])
                    if added:
                        cost = added[0] if cost is None else cost + added[0]
                    for output, row, replay, tape in due.get(start + k + 1, ()):
                        inputs = [x if name == PARTICLES else times[k] for name in tape.inputs]
                        output.rows.put(row, replay(*inputs)[0])
                start += count
        return x, cost

    def _inputs(
        self, start: int, stop: int, device: torch.device
    ) -> tuple[int, dict[str, tuple[Tensor, ...]]]:
        """The time and the noise of as many steps from ``start`` as lie in one block."""
        driver, names = self.plan.driver, self._step.tape.inputs
        blocks = {n: driver.rows(n, start, stop) for n in names if isinstance(n, Field)}
        count = min([stop - start, *map(len, blocks.values())])
        times = {TIME: driver.grid.times(start, start + count, device)} if TIME in names else {}
        return count, {str(name): block.unbind() for name, block in (times | blocks).items()}

    def verify(self, x: Tensor, step: int) -> None:
        """Raise `Unrecordable` unless a replay gives eager values, and gradients to rounding."""
        t, point, step, expected = trial_point(self.recorded, x, step)
        sources, driver = self.recorded.sources, self.plan.driver
        given = {PARTICLES: point, TIME: t}

        def replayed() -> list[Tensor]:
            return [
                value
                for f in (self._step, *self._outputs)
                for value in f.bound()(
                    *(
                        given[n] if n in given else driver.field(Field(n), step)
                        for n in f.tape.inputs
                    )
                )
            ]

        with restoring_state():
            try:
                found = replayed()
            except (RuntimeError, IndexError) as error:
                raise Unrecordable("The model catches an error that a replay raises.") from error
            same = all(
                a.shape == b.shape and identical(a, b) for a, b in zip(found, expected, strict=True)
            )
            if same and sources is not None:
                weights, leaves = [quasi_random(value) for value in expected], [point, *sources]
                ours, theirs = (
                    _torch.local_gradients(v, weights, leaves) for v in (found, expected)
                )
                same = all(map(_same_gradient, ours, theirs))
        if not same:
            raise Unrecordable("A replay differs from the eager step.")


def _same_gradient(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    return not differs(a.to_dense(), b.to_dense(), torch.finfo(a.dtype).eps ** -0.5)
