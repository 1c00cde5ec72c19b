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
from typing import Literal, cast

import torch

from torchmv import _torch, devices, memory
from torchmv.errors import CompileError, first_sentence, warn_caller
from torchmv.measure.pairwise import cannot_compile
from torchmv.noise.grid import UnevenGrid
from torchmv.parallel.validation import tracks_gradients
from torchmv.schemes.stepper import untraceable
from torchmv.solver.backends.chosen import Chosen
from torchmv.solver.backends.eager import Eager
from torchmv.solver.backends.recorded import WORTH_RECORDING, Policy, Recorded
from torchmv.solver.loop import Backend, Hook, State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record

CompileMode = bool | Literal["auto", "prefer"]


class _Implied(str):
    """A mode that the user has not asked for."""


#: "prefer", as a long study makes of "auto". It does not warn of a feature that is always eager.
IF_POSSIBLE = cast(CompileMode, _Implied("prefer"))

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
) -> Chosen:
    """The back end for ``compile=mode``. All processes of a sharded run choose alike.

    Args:
        hooks: the user's, which may change the model.
        stored: for a resumed run, whether its earlier steps were compiled.
    """
    if not isinstance(mode, bool) and mode not in ("auto", "prefer"):
        raise ValueError(f'compile must be True, False, "auto" or "prefer", got {mode!r}.')
    memory.keep_freed_pages()
    driver, steps = problem.driver, problem.driver.grid.steps
    if mode is False:
        return Chosen(Eager(problem), "The call has compile=False.")
    if (feature := _eager_feature(problem)) and mode is True:
        raise cannot_compile(feature)
    feature = feature or untraceable(problem.stepper)
    if feature and mode is not True:
        reason = f"A run with {feature} cannot be recorded or compiled."
        if mode == "prefer" and mode is not IF_POSSIBLE:
            _warn_of_eager_steps(problem, reason)
        return Chosen(Eager(problem), reason)
    if not _torch.has_values(problem.x0) and mode is not True:
        return Chosen(Eager(problem), "The particles have no values.")
    pairs = problem.probe.pairs * problem.held * problem.shards.total
    numbers = driver.fine.steps * problem.held * driver.system.shape[-1]
    asked = mode != "auto" if stored is None else stored
    long = stored is None and worth_compiling(state.x.device, steps, numbers, pairs * steps)
    failures: list[str] = []

    def inductor() -> Backend | None:
        return _inductor(problem, mode is True, failures) if asked or long else None

    recorded, gradients = None, tracks_gradients(problem.stepper, state.x)
    reason = _why_not_recordable(problem, state, recompute)
    if asked and gradients:
        reason = reason or "The machine takes no gradients."
    elif not (asked or long or _is_worth_recording(problem, gradients)):
        reason = reason or "The run has too few steps to repay a recording."
    if not (reason or feature):
        shortest = 0.0 if asked else _WORTH_THE_MACHINE if stored is None else math.inf
        often = any(hook.next_step(0) < WORTH_RECORDING for hook in hooks)
        policy = Policy(shortest, asked or long, mode != "auto" or not often, inductor)
        recorded = Recorded(problem, record, policy, state)
        # Inductor is a few times as fast as a replay at best.
        longest = 2 * devices.tuning(state.x.device).compilation
        quick = recorded.seconds is not None and recorded.seconds < longest
        if recorded.compiled or (quick and not asked):
            return Chosen(recorded)
        reason = recorded.reason
    if (compiled := inductor()) is not None:
        return Chosen(compiled, reason if devices.runs_cpp(state.x.device) else "")
    return Chosen(recorded or Eager(problem), failures[0] if failures else reason)


def _eager_feature(problem: Problem) -> str | None:
    """A kernel or an argument of `solve` that only eager steps have."""
    uneven = "unequal steps in times=" if isinstance(problem.driver.grid, UnevenGrid) else None
    return problem.probe.eager_only or problem.carried.eager_only or uneven


def _is_worth_recording(problem: Problem, gradients: bool) -> bool:
    """An eager step that takes a derivative is slow, and a training loop records only once."""
    slow = any(getattr(each, "differentiates", False) for each in problem.stepper.modules())
    training = gradients or (problem.trainable and torch.is_grad_enabled())
    return problem.driver.grid.steps >= WORTH_RECORDING * (1 if slow or training else 4)


def _why_not_recordable(problem: Problem, state: State, recompute: bool) -> str:
    """What keeps any step of this run from being recorded, or an empty text."""
    x = state.x
    max_pairs = devices.tuning(x.device).pair_tile
    obstacles = {
        "recompute=True": recompute,
        "shards": problem.sharded,
        f"a general kernel on more than {max_pairs:,} pairs and coordinates": (
            problem.probe.pairs and x.numel() * x.shape[-2] > max_pairs
        ),
        "a gradient of the noise": problem.driver.tracks_gradients,
        "autocast": torch.is_autocast_enabled(x.device.type),
        "a torch.func transform or dual tensors": _torch.in_transform() or _torch.in_dual_level(),
        "particles that are no ordinary tensor": not (
            _torch.is_ordinary(x) and _torch.has_values(x)
        ),
        "an active dispatch mode": _torch.is_dispatch_intercepted(),
        "this version of PyTorch": not _torch.can_intercept(),
    }
    met = next((name for name, present in obstacles.items() if present), None)
    return "" if met is None else f"A run with {met} is not recorded."


def _warn_of_eager_steps(problem: Problem, cause: str) -> None:
    if problem.shards.processes.rank == 0:
        warn_caller(f"Running eagerly. {cause}")


def _inductor(problem: Problem, required: bool, failures: list[str]) -> Backend | None:
    """Steps that Inductor has compiled; or None, with the cause added to ``failures``."""
    # These imports take seconds.
    from torchmv.solver.backends.compiled import Compiled
    from torchmv.solver.backends.sharded import CompiledShard

    try:
        return (CompiledShard if problem.sharded else Compiled)(problem, required)
    except CompileError as error:
        if required:
            raise
        _warn_of_eager_steps(problem, str(error))
        failures.append(first_sentence(error))
        problem.driver.use()
        return None
