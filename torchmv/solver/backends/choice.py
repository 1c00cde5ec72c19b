"""The choice of how a run takes its steps.

| back end | steps | values |
|---|---|---|
| `Eager` | call the stepper | the reference |
| `Recorded`, replaying | call the kernels of one recorded step | identical |
| `Recorded`, on the machine | are compiled at once; CPU, no gradients | to rounding |
| `Compiled` | are compiled by Inductor, in 10 to 60 s | to rounding |

The choice rests on estimates and not on a clock, so one call always gives identical results.
"""

import math
from collections.abc import Iterable
from typing import Literal

import torch

from torchmv import _torch, devices, memory
from torchmv.errors import CompileError, warn_caller
from torchmv.measure.pairwise import cannot_compile
from torchmv.noise.grid import UnevenGrid
from torchmv.parallel.validation import tracks_gradients
from torchmv.schemes.stepper import untraceable
from torchmv.solver.backends.eager import Eager
from torchmv.solver.backends.recorded import WORTH_RECORDING, Policy, Recorded
from torchmv.solver.loop import Backend, Hook, State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record

CompileMode = bool | Literal["auto", "prefer"]

# "auto" uses the machine for a run whose replay would take at least so many seconds.
_WORTH_THE_MACHINE = 0.04


def worth_compiling(
    device: torch.device | str, steps: float, numbers: float, pairs: float = 0.0
) -> bool:
    """Whether so many steps, numbers drawn and pairs in all take longer than Inductor does."""
    costs = devices.tuning(device)
    return steps * costs.step + numbers * costs.number + pairs * costs.pair > costs.compilation


def choose_backend(
    mode: CompileMode,
    problem: Problem,
    record: Record,
    state: State,
    hooks: Iterable[Hook],
    recompute: bool,
    stored: bool | None,
) -> Backend:
    """The back end for ``compile=mode``. All processes of a sharded run choose alike.

    Args:
        hooks: the user's, which may change the model.
        stored: for a resumed run, whether its earlier steps were compiled.
    """
    if not isinstance(mode, bool) and mode not in ("auto", "prefer"):
        raise ValueError(f'compile must be True, False, "auto" or "prefer", got {mode!r}.')
    memory.keep_freed_pages()
    driver, steps = problem.driver, problem.driver.grid.steps
    possible = not untraceable(problem.stepper) and _torch.has_values(problem.x0)
    uneven = "unequal steps in times=" if isinstance(driver.grid, UnevenGrid) else None
    if feature := problem.probe.eager_only or problem.carried.eager_only or uneven:
        if mode is True:
            raise cannot_compile(feature)
        possible = False
    if mode is False or (mode is not True and not possible):
        return Eager(problem)
    pairs = problem.probe.pairs * problem.held * problem.shards.total
    numbers = driver.fine.steps * problem.held * driver.system.shape[-1]
    asked = mode != "auto" if stored is None else stored
    long = stored is None and worth_compiling(state.x.device, steps, numbers, pairs * steps)

    def inductor() -> Backend | None:
        return _inductor(problem, required=mode is True) if asked or long else None

    recorded, gradients = None, tracks_gradients(problem.stepper, state.x)
    wanted = not gradients if asked else long or _is_worth_recording(problem, gradients)
    if wanted and possible and not recompute and _is_recordable(problem, state):
        shortest = 0.0 if asked else _WORTH_THE_MACHINE if stored is None else math.inf
        often = any(hook.next_step(0) < WORTH_RECORDING for hook in hooks)
        policy = Policy(shortest, asked or long, mode != "auto" or not often, inductor)
        recorded = Recorded(problem, record, policy, state)
        # Inductor is a few times as fast as a replay at best.
        longest = 2 * devices.tuning(state.x.device).compilation
        quick = recorded.seconds is not None and recorded.seconds < longest
        if recorded.compiled or (quick and not asked):
            return recorded
    return inductor() or recorded or Eager(problem)


def _is_worth_recording(problem: Problem, gradients: bool) -> bool:
    """An eager step that takes a derivative is slow, and a training loop records only once."""
    slow = any(getattr(each, "differentiates", False) for each in problem.stepper.modules())
    training = gradients or (problem.trainable and torch.is_grad_enabled())
    return problem.driver.grid.steps >= WORTH_RECORDING * (1 if slow or training else 4)


def _is_recordable(problem: Problem, state: State) -> bool:
    x = state.x
    tiled = problem.probe.pairs and x.numel() * x.shape[-2] > devices.tuning(x.device).pair_tile
    plain = (
        _torch.is_ordinary(x) and not _torch.in_transform() and not problem.driver.tracks_gradients
    )
    watched = _torch.is_dispatch_intercepted() or torch.is_autocast_enabled(x.device.type)
    simple = plain and not (problem.sharded or tiled or watched or _torch.in_dual_level())
    return simple and _torch.can_intercept()


def _inductor(problem: Problem, required: bool) -> Backend | None:
    # These imports take seconds.
    from torchmv.solver.backends.compiled import Compiled
    from torchmv.solver.backends.sharded import CompiledShard

    try:
        return (CompiledShard if problem.sharded else Compiled)(problem, required)
    except CompileError as error:
        if required:
            raise
        if problem.shards.processes.rank == 0:
            warn_caller(f"Running eagerly. {error}")
        problem.driver.use()
        return None
