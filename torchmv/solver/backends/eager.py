"""Steps that call the stepper."""

from torchmv.solver.loop import Backend, State
from torchmv.solver.problem import Problem


class Eager(Backend):
    """Calls the stepper once a step. Every other back end gives the results of this one."""

    def __init__(self, problem: Problem) -> None:
        self.stepper, self.driver = problem.stepper, problem.driver

    def advance(self, state: State, stop: int) -> State:
        x = state.x
        for step, t in enumerate(state.grid.times(state.step, stop, x.device).unbind(), state.step):
            x = self.stepper(t, x, self.driver.increment(step))
        return state.at(stop, x)
