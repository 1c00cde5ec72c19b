"""Compiled steps on a shard."""

import contextlib
from collections.abc import Iterator

from torchmv.errors import CompileError
from torchmv.parallel import collectives
from torchmv.solver.backends.compiled import Compiled
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem


class CompiledShard(Compiled):
    """Carries out the collectives in its programs. Either all processes compile, or none does."""

    def __init__(self, problem: Problem, required: bool) -> None:
        self.shards = problem.shards
        with self._failing_together():
            if min(self.shards.counts) == 1:  # Its graph, and so its collectives, could differ.
                raise CompileError("A shard of one particle cannot be compiled. Use compile=False.")
            super().__init__(problem, required)
        with self._failing_together():
            collectives.communicating(self.shards, self.steps.verify, problem.x0.contiguous())

    def advance(self, state: State, stop: int) -> State:
        return collectives.communicating(self.shards, super().advance, state, stop)

    @contextlib.contextmanager
    def _failing_together(self) -> Iterator[None]:
        """Raise on all processes the first `CompileError` that the block raises on any."""
        processes, failure = self.shards.processes, None
        try:
            yield
        except CompileError as error:
            failure = f"On rank {processes.rank}: {error}"
        for cause in filter(None, processes.exchange(failure)):
            raise CompileError(cause)
