"""Keeping states and observables at the times that were asked for."""

import math

from torchmv.measure.surroundings import within
from torchmv.noise.partial import up_to
from torchmv.snapshot import restoring_state
from torchmv.solver.loop import Backend, Hook, State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record


class Recorder(Hook):
    """Fills a `Record` with what is due at the steps."""

    def __init__(
        self, record: Record, problem: Problem, backend: Backend, finiteness: Hook
    ) -> None:
        self.backend = backend
        self.record, self.problem, self.finiteness = record, problem, finiteness

    def next_step(self, step: int) -> int:
        driver = self.problem.driver
        due = None if self.backend.records else self.record.next_index(driver.edges[step + 1])
        return driver.grid.steps if due is None else driver.step_at(due)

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
        first = self.problem.driver.edges[state.step]
        if self.record.next_index(first) == first:
            self.record.keep(first, state.x)


class StepRecorder(Recorder):
    """Keeps what is due within the next step, which it reaches by a part of that step.

    It runs after the user's hooks, since they may change the model for that step.
    """

    def _keep(self, state: State) -> None:
        if state.last:
            return
        position: float | None
        position, end = self.problem.driver.edges[state.step : state.step + 2]
        while True:
            position = self.record.next_index(math.nextafter(position, math.inf))
            if position is None or position >= end:
                return
            self._keep_within_step(state, position)

    def _keep_within_step(self, state: State, position: float) -> None:
        stepper, driver, carried = self.problem.stepper, self.problem.driver, self.problem.carried
        increment = up_to(driver, driver.edges[state.step], position)
        surroundings = carried.surroundings(state)
        with within(surroundings):
            with restoring_state(stepper):  # The whole step is still to be taken.
                mu = driver.system.measure(state.x)
                surroundings.next_shared = carried.shared_after(mu, state.t, increment.dt)
                x = stepper(state.t, state.x, increment)
            surroundings.shared = surroundings.next_shared
            surroundings.remember(self.record.time(position), x)
            self.record.keep(position, x)
