"""Keeping states and observables at the times that were asked for."""

import math

from torchmv.measure.surroundings import within
from torchmv.noise.partial import up_to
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
        """Record all that is due from this state up to the next."""
        edges = self.problem.driver.edges
        position: float = (first := edges[state.step])
        end = math.nextafter(first, math.inf) if state.last else edges[state.step + 1]
        while (due := self.record.next_index(position)) is not None and due < end:
            if due == first:
                self.record.keep(due, state.x)
            else:
                self._keep_within_step(state, due)
            position = math.nextafter(due, math.inf)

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
