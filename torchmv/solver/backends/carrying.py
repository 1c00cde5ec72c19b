"""Steps that also carry a past, a shared state or the records of events."""

from torchmv.measure.surroundings import within
from torchmv.solver.loop import Backend, State
from torchmv.solver.problem import Problem


class Carrying(Backend):
    """Takes the eager steps of ``inner`` one by one, each within its surroundings."""

    def __init__(self, inner: Backend, problem: Problem) -> None:
        self.inner, self.carried = inner, problem.carried
        self.measure = problem.driver.system.measure

    def advance(self, state: State, stop: int) -> State:
        carried, grid = self.carried, state.grid
        surroundings = carried.surroundings(state)
        cost = {name: value for name, value in state.carried.items() if name == "cost"}
        state = State(grid, state.step, state.x, cost)
        with within(surroundings):
            while state.step < stop:
                mu, dt = self.measure(state.x), grid.length(state.step)
                surroundings.next_shared = carried.shared_after(mu, state.t, dt)
                state = self.inner.advance(state, state.step + 1)
                state = carried.inherited(state, surroundings)
                surroundings.shared = surroundings.next_shared
                surroundings.remember(state.t, state.x)
        return carried.stored(state, surroundings)


def carrying(inner: Backend, problem: Problem) -> Backend:
    """``inner``, with what the run carries, if that is anything."""
    return Carrying(inner, problem) if problem.carried else inner
