"""The check that the particles are finite."""

import sys

import torch
from torch import Tensor

from torchmv.checks.particles import non_finite
from torchmv.errors import DivergenceError
from torchmv.measure.guard import GuardedError
from torchmv.snapshot import restoring_state
from torchmv.solver.backends.eager import Eager
from torchmv.solver.bad_weights import name_bad_weights
from torchmv.solver.hooks.schedule import Schedule, Scheduled
from torchmv.solver.loop import Backend, State
from torchmv.solver.missing_data import name_missing_data
from torchmv.solver.problem import Problem


class FinitenessCheck(Scheduled):
    """Raises `DivergenceError` for the step at which a run diverged.

    A non-finite particle never becomes finite again. So it is enough to check now and then, and
    after a failure to repeat the steps since the last check one by one.
    """

    def __init__(self, schedule: Schedule, backend: Backend, problem: Problem) -> None:
        super().__init__(schedule)
        self.backend, self.shards, self._eager = backend, problem.shards, Eager(problem)
        self._problem = problem

    def begin(self, state: State) -> None:
        self._finite = state.at(state.step, state.x.detach())

    def __call__(self, state: State) -> None:
        if state.step > self._finite.step and self._count(state.x):
            self._locate(state)
        if state.shared is not None and non_finite(state.shared):
            error = DivergenceError(state.step, state.t, 0, state.x.detach())
            error.args = (
                f"The shared state is not finite by step {state.step} (t = {state.t:.6g}). It "
                "takes explicit steps, so take more of them, and check shared_drift.",
            )
            raise error
        self.begin(state)

    def end(self, failed: bool) -> None:
        if failed:
            name_bad_weights(sys.exception(), self._problem, self._finite)
            name_missing_data(sys.exception(), self._problem, self._finite, self.schedule.interval)

    def _count(self, x: Tensor) -> int:
        """The number of non-finite particles, on all processes."""
        return self.shards.processes.reduce_counts(non_finite(x))[0]

    @torch.no_grad()
    def _locate(self, failed: State) -> None:
        before = self._finite
        for step in range(before.step + 1, failed.step + 1):
            after = failed if step == failed.step else self.backend.advance(before, step)
            if count := self._count(after.x):
                self._raise_hidden_error(before)
                x = before.x
                whole = x.new_empty(()).expand(*x.shape[:-2], self.shards.total, x.shape[-1])
                error = DivergenceError(step, after.t, count, whole)
                error.state = x  # The message counts all particles, and the state is this shard.
                raise error
            before = after
            if after.shared is None or not non_finite(after.shared):
                self.begin(after)

    def _raise_hidden_error(self, before: State) -> None:
        """Take the step eagerly, since a recorded or compiled one gives NaN for some errors."""
        if self.backend.executor == "eager":
            return
        try:
            with restoring_state(self._eager.stepper):
                self._eager.advance(before, before.step + 1)
        except GuardedError:
            raise
        except Exception:  # The divergence is what the user should hear of.
            return
