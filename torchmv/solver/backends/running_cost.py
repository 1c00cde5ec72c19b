"""Steps that also integrate a running cost."""

from torchmv.coefficients.values import Evaluation, as_time
from torchmv.solver.loop import Backend, State
from torchmv.solver.problem import Problem


class WithRunningCost(Backend):
    """Carries "cost", the integral of ``rate(t, x, mu)`` by the left-point rule."""

    def __init__(self, inner: Backend, problem: Problem, rate: Evaluation) -> None:
        self.inner, self.rate, self.measure = inner, rate, problem.driver.system.measure

    @property
    def compiled(self) -> bool:
        return self.inner.compiled

    def advance(self, state: State, stop: int) -> State:
        if self.inner.integrates_cost:
            return self.inner.advance(state, stop)
        while state.step < stop:
            x, earlier = state.x, state.carried.get("cost")
            cost = self.rate(as_time(state.t, x), x, self.measure(x)) * state.grid.length(
                state.step
            )
            state = state.at(state.step, x, cost=cost if earlier is None else earlier + cost)
            state = self.inner.advance(state, state.step + 1)
        return state
