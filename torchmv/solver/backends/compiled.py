"""Compiled steps, with eager ones wherever a program cannot stand in for the stepper."""

from torchmv.checks.particles import non_finite
from torchmv.compiler.program import dense
from torchmv.compiler.steps import CompiledSteps, StatefulStep
from torchmv.errors import CompileError, first_sentence, warn_caller
from torchmv.snapshot import restoring_state
from torchmv.solver.backends.eager import Eager
from torchmv.solver.loop import Backend, Executor, State
from torchmv.solver.problem import Problem


class Compiled(Backend):
    """Runs compiled programs, and compiles again when other code changes the step.

    Args:
        required: whether a step that stops compiling in mid-run raises `CompileError`. If not,
            this warns, sets ``compiled`` to False and goes on eagerly.
    """

    def __init__(self, problem: Problem, required: bool) -> None:
        self.steps = CompiledSteps(problem.stepper, problem.driver, problem.probe.pairs)
        self.eager, self._compiled, self.required = Eager(problem), True, required
        self._failure = ""
        self._prepare(State(problem.driver.grid, 0, problem.x0))

    @property
    def executor(self) -> Executor:
        return "inductor" if self._compiled else "eager"

    @property
    def reason(self) -> str:
        return self._failure

    @property
    def compiled(self) -> bool:
        return self._compiled

    def advance(self, state: State, stop: int) -> State:
        while self._compiled and state.step < stop:
            try:
                if not self.steps.is_stale(state.x) or self._prepare(state):
                    x = self.steps(dense(state.x), state.step, stop)
                    if not (self.steps.has_checks and non_finite(x)):
                        return state.at(stop, x)
                    break  # An eager step raises an error there, which the model may catch.
            except CompileError as error:
                if self.required:
                    raise
                warn_caller(f"Running eagerly. {error}")
                self._compiled = False
                self._failure = first_sentence(error)
            state = self.eager.advance(state, state.step + 1)
        return self.eager.advance(state, stop)

    def _prepare(self, state: State) -> bool:
        """Compile. False means that the next step fills a cache in the model, and must be eager."""
        try:
            self.steps.prepare(dense(state.x), state.step)
        except StatefulStep:
            with restoring_state(self.eager.stepper):
                self.eager.advance(state, state.step + 1)
                self.steps.prepare(dense(state.x), state.step)
            self.steps.invalidate()
            return False
        return True
