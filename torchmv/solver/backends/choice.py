"""The choice between eager and compiled steps."""

from typing import Literal

from torchmv import _torch, memory
from torchmv.errors import CompileError, warn_caller
from torchmv.solver.backends.eager import Eager
from torchmv.solver.loop import Backend
from torchmv.solver.problem import Problem

CompileMode = bool | Literal["auto", "prefer"]

# Rough seconds of an eager run on a CPU, and of a compilation. The choice rests on these and not on
# a clock, so that the same call always takes the same path and gives identical results.
_STEP, _NUMBER, _PAIR, _COMPILATION = 4e-4, 8e-8, 1e-8, 15.0


def worth_compiling(steps: float, numbers: float, pairs: float = 0.0) -> bool:
    """Whether so many steps, numbers drawn and pairs in all take longer than a compilation."""
    return steps * _STEP + numbers * _NUMBER + pairs * _PAIR > _COMPILATION


def choose_backend(mode: CompileMode, problem: Problem) -> Backend:
    """The back end for ``compile=mode``. All processes of a sharded run choose alike."""
    if not isinstance(mode, bool) and mode not in ("auto", "prefer"):
        raise ValueError(f'compile must be True, False, "auto" or "prefer", got {mode!r}.')
    memory.keep_freed_pages()
    driver, steps = problem.driver, problem.driver.grid.steps
    numbers = driver.fine.steps * problem.held * driver.system.shape[-1]
    pairs = problem.probe.pairs * steps * problem.held * problem.shards.total
    wanted = worth_compiling(steps, numbers, pairs) if mode == "auto" else bool(mode)
    possible = problem.stepper.traceable and _torch.has_values(problem.x0)
    if mode is not True and not (wanted and possible):
        return Eager(problem)
    # These imports take seconds.
    from torchmv.solver.backends.compiled import Compiled
    from torchmv.solver.backends.sharded import CompiledShard

    try:
        return (CompiledShard if problem.sharded else Compiled)(problem, required=mode is True)
    except CompileError as error:
        if mode is True:
            raise
        if problem.shards.processes.rank == 0:
            warn_caller(f"Running eagerly. {error}")
        driver.use()
        return Eager(problem)
