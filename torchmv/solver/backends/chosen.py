"""The back end that a run was given, with an account of how its steps were taken."""

import collections

from torchmv.solver.loop import Backend, Executor, State


class Chosen(Backend):
    """Takes the steps of ``inner``, and counts them by executor.

    Args:
        reason: what kept the choice from a faster back end.
    """

    def __init__(self, inner: Backend, reason: str = "") -> None:
        self.inner = inner
        self._reason = reason
        self._steps: collections.Counter[tuple[Executor, str]] = collections.Counter()

    @property
    def compiled(self) -> bool:
        return self.inner.compiled

    @property
    def records(self) -> bool:
        return self.inner.records

    @property
    def integrates_cost(self) -> bool:
        return self.inner.integrates_cost

    @property
    def executor(self) -> Executor:
        """What has taken most of the steps."""
        return self._commonest()[0]

    @property
    def reason(self) -> str:
        return self._commonest()[1]

    def advance(self, state: State, stop: int) -> State:
        after = self.inner.advance(state, stop)
        self._steps[self._present()] += after.step - state.step
        return after

    def _present(self) -> tuple[Executor, str]:
        return self.inner.executor, self.inner.reason or self._reason

    def _commonest(self) -> tuple[Executor, str]:
        return max(self._steps, key=self._steps.__getitem__, default=self._present())
