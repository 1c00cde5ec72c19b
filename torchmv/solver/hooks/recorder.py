"""Keeping states and observables at the times that were asked for."""

from torchmv.snapshot import restoring_state
from torchmv.solver.loop import Backend, Hook, State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record


class Recorder(Hook):
    """Fills a `Record`. A time between two steps is reached by a part of a step."""

    def __init__(
        self, record: Record, problem: Problem, backend: Backend, finiteness: Hook
    ) -> None:
        self.backend = backend
        self.record, self.problem, self.finiteness = record, problem, finiteness

    def next_step(self, step: int) -> int:
        driver = self.problem.driver
        due = None if self.backend.records else self.record.next_index((step + 1) * driver.ratio)
        return driver.grid.steps if due is None else due // driver.ratio

    def begin(self, state: State) -> None:
        if state.step == 0:  # A checkpoint holds what was due at its step.
            self._keep(state)

    def __call__(self, state: State) -> None:
        try:
            self._keep(state)
        except Exception:  # An observable may fail because the run has diverged.
            if not self.problem.sharded:  # The other processes would not join this check.
                self.finiteness(state)
            raise

    def _keep(self, state: State) -> None:
        """Record all that is due from this state up to the next."""
        stepper, driver = self.problem.stepper, self.problem.driver
        first = index = state.step * driver.ratio
        while (due := self.record.next_index(index)) is not None and due < first + driver.ratio:
            x = state.x
            if due > first:
                increment = driver.span(first, due - first)
                with restoring_state(stepper):  # The whole step is still to be taken.
                    x = stepper(state.t, x, increment)
            self.record.keep(due, x)
            index = due + 1
