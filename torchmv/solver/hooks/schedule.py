"""The steps at which a run is checked."""

import math
import operator
from collections.abc import Iterable

from torchmv import devices
from torchmv.solver.loop import Hook
from torchmv.solver.problem import Problem


class Schedule:
    """The multiples of some ``periods``, and the steps at which a user's hook runs.

    A check synchronises with the GPU, so a step that is only recorded is not checked. The schedule
    depends on the step's number alone, so all processes, and a resumed run, share it.

    Attributes:
        interval: the most steps between two checks, chosen to take a few tenths of a second.
    """

    def __init__(self, problem: Problem, compiled: bool, hooks: Iterable[Hook]) -> None:
        self.interval = _check_interval(problem, compiled)
        self.periods, self._hooks, self._next = [self.interval], list(hooks), 0

    def next_step(self, step: int) -> int:
        if self._next <= step:
            multiples = [step - step % period + period for period in self.periods]
            self._next = min(multiples + [_later(hook, step) for hook in self._hooks])
        return self._next


class Scheduled(Hook):
    """A hook that runs at every step of a `Schedule`."""

    def __init__(self, schedule: Schedule) -> None:
        self.schedule = schedule

    def next_step(self, step: int) -> int:
        return self.schedule.next_step(step)


def _later(hook: Hook, step: int) -> int:
    wanted = hook.next_step(step)
    if not hasattr(wanted, "__index__") or wanted <= step:
        raise ValueError(
            f"next_step({step}) of the hook {type(hook).__name__} must give a later step as an "
            f"integer, got {wanted!r}. One beyond the last step stands for the last."
        )
    return operator.index(wanted)


def _check_interval(problem: Problem, compiled: bool) -> int:
    work = problem.held * problem.x0.shape[-1] * (1 + problem.probe.pairs * problem.shards.total)
    most = 4096 if compiled else 128
    fitting = most * devices.tuning(problem.x0.device).checked_work / work
    steps = min(most, 2 ** max(0, int(math.log2(fitting))))
    return problem.shards.processes.exchange(steps)[0]
