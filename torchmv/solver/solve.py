"""`solve`: a stepper, initial particles and a path, run over a time grid."""

import functools
import os
from collections.abc import Iterable, Mapping, Sequence

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchmv import memory
from torchmv.checks.mistakes import check_outputs
from torchmv.measure.guard import tolerating
from torchmv.measure.kernel_review import reviewing
from torchmv.measure.surroundings import within
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.path import Path
from torchmv.outer_modes import uncompiled
from torchmv.parallel.processes import Processes
from torchmv.parallel.validation import ShardingCheck, require_agreement
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.solver import continuation, repeated_noise
from torchmv.solver.accuracy.bandwidth import warn_of_unit_bandwidth
from torchmv.solver.accuracy.discontinuities import (
    warn_of_missed_correction,
    warn_of_missed_discontinuities,
)
from torchmv.solver.accuracy.kinetic import kernel_review_of, warn_of_large_friction
from torchmv.solver.accuracy.limits import warn_of_limits
from torchmv.solver.accuracy.rounding import warn_of_lost_moves
from torchmv.solver.accuracy.timing import warn_of_missed_stop, warn_of_missed_timing
from torchmv.solver.backends.carrying import carrying
from torchmv.solver.backends.choice import CompileMode, choose_backend
from torchmv.solver.backends.recomputed import Recomputed
from torchmv.solver.backends.running_cost import WithRunningCost
from torchmv.solver.carried import Carried
from torchmv.solver.checkpoint import RunCheckpoint
from torchmv.solver.continuation import DEFAULT_SEED, DEFAULT_T0
from torchmv.solver.hooks.callback import Callback, owner, user_hooks
from torchmv.solver.hooks.standard import standard_hooks
from torchmv.solver.loop import Backend, Hook, State, integrate
from torchmv.solver.problem import Problem
from torchmv.solver.record import Observable, Record, Solution
from torchmv.solver.stopping import Stopping
from torchmv.solver.times import Times
from torchmv.storage.checkpoint import Checkpoint, as_checkpoint


@uncompiled
def solve(
    stepper: Stepper,
    x0: Tensor | Solution,
    *,
    t1: float | None = None,
    steps: int | None = None,
    t0: float = DEFAULT_T0,
    seed: int | None = DEFAULT_SEED,
    noise: Path | None = None,
    save_at: Times | None = None,
    observables: Mapping[str, Observable] | None = None,
    compile: CompileMode = "auto",
    observe_at: Times | None = None,
    callback: Callback | None = None,
    callback_every: int = 1,
    running_cost: Observable | None = None,
    recompute: bool = False,
    progress: bool | None = None,
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None,
    group: ProcessGroup | Processes | None = None,
    hooks: Iterable[Hook] = (),
    times: Times | None = None,
    stop: Observable | None = None,
    delay: float | None = None,
    shared: Tensor | Sequence[float] | float | None = None,
) -> Solution:
    """Run ``stepper`` from the particles ``x0`` ``(..., N, d)`` in ``steps`` steps to ``t1``.

    The run uses the device and dtype of ``x0``. It keeps only what is asked for.

    Args:
        x0: the particles at ``t0``, or an earlier `Solution`. The run then goes on from its
            particles and its time, on the noise that follows.
        seed: the same seed gives the same noise in every call. None draws a new seed from
            PyTorch's global generator. The default is 0, or the seed of the earlier solution.
        noise: a `BrownianPath` or `SampledPath`; by default ``BrownianPath(seed, steps)``.
        save_at: increasing times at which to keep the particles. One between two steps is reached
            by a part of a step, which leaves the run's other numbers as they are.
        observables: functions ``f(mu)`` or ``f(t, x, mu)`` by name, whose values are kept.
        observe_at: the times of the observables; by default ``save_at``, or else every step.
        compile: "auto" picks the quickest way to take the steps, counting the wait for it. True
            compiles or raises `CompileError`, and "prefer" compiles or warns. False calls the
            stepper in every step.
        callback: called as ``callback(step, t, x)`` every ``callback_every`` steps and at the end.
        running_cost: ``f(mu)`` or ``f(t, x, mu)``, integrated over time by the left-point rule.
        recompute: keep about 2√steps states for the backward pass, and take each step again there.
        progress: whether to show a bar; by default on a long run in a terminal.
        checkpoint: a `Checkpoint` or a file's path. The run keeps its progress there, also on
            SIGINT and SIGTERM, and the same call resumes from it with identical results.
        group: a `torch.distributed` process group that shares one system. ``x0`` and the particles
            in the solution are then this process's rows of it, in the order of the ranks.
        hooks: instances of `Hook` subclasses, which are called after the callback.
        times: increasing times of the steps, in place of ``t0``, ``t1`` and ``steps``.
        stop: ``f(mu)`` or ``f(t, x, mu)``. The run ends after the first step at which it holds for
            all replicas.
        delay: the longest ``tau`` for which the model calls ``mu.past(tau)``.
        shared: the first value of ``mu.shared``, which the model's ``shared_drift`` moves. A
            continued run takes over this and the delay.

    Raises:
        DivergenceError: a particle became non-finite.

    Example:
        >>> import torch, torchmv as mv
        >>> stepper = mv.Milstein(mv.models.Example1(), taming=mv.Taming())
        >>> x0, mean = torch.ones(100, 1, dtype=torch.float64), {"mean": lambda mu: mu.mean()}
        >>> solution = mv.solve(stepper, x0, t1=1.0, steps=32, observables=mean)
        >>> solution.final.shape, solution.observables["mean"].shape
        (torch.Size([100, 1]), torch.Size([33, 1, 1]))
    """
    processes = group if isinstance(group, Processes) else Processes(group)
    with processes.sharing_errors(), memory.explaining_failure():
        earlier, held = None, None
        if isinstance(x0, Solution):
            x0, earlier, held = x0.continuation(processes)
        grid = continuation.grid_of(t0, t1, steps, times, earlier)
        checkpoint = None if checkpoint is None else as_checkpoint(checkpoint)
        default_noise = seed is DEFAULT_SEED and noise is None and earlier is None
        if seed is None:
            seed = continuation.new_seed(checkpoint, processes) if noise is None else DEFAULT_SEED
        path = continuation.path_of(seed, noise, grid, earlier)
        users = user_hooks(callback, callback_every, hooks)

        carry = functools.partial(Carried.of, stepper, x0, grid, delay, shared, earlier, held)
        problem = Problem.of(stepper, x0, grid, path, processes, carry)
        with processes.together():
            record = Record(problem, save_at, observables, observe_at, running_cost, stop)
        with reviewing(kernel_review_of(problem)), within(problem.carried.for_checks(grid.t0)):
            check_outputs(problem.probe, record.reading_x)
            axes = _check_shards(problem, record, users, compile, checkpoint)
            repeated_noise.warn_before(problem, default_noise)
            warn_of_large_friction(problem)
            warn_of_limits(problem)

            state, file, stored = State(grid, 0, x0.contiguous(), problem.carried.start), None, None
            if checkpoint is not None:
                owners = {name: owner(hook) for name, hook in users.items()}
                file = RunCheckpoint(checkpoint, problem, record, owners, axes)
                stored, state = file.was_compiled(compile), file.restore() or state
            recompute = recompute and torch.is_grad_enabled()
            backend = choose_backend(
                compile, problem, record, state, users.values(), recompute, stored
            )
            all_hooks = standard_hooks(
                problem,
                carrying(backend, problem),
                record,
                users.values(),
                file,
                progress,
                hurried=compile != "auto",
            )
            stepping = _with_duties(backend, problem, record, recompute)
            stopping = None if record.stop is None else Stopping(record.stop, problem)
            state = integrate(stepping, state, all_hooks, stopping, problem.carried.around)
            warn_of_missed_discontinuities(problem, state.x)
            warn_of_missed_correction(problem, state.x)
            warn_of_unit_bandwidth(problem, state.x)
            warn_of_lost_moves(problem, state)
            if stopping is not None:
                warn_of_missed_stop(stopping, state)

        seed = path.seed if isinstance(path, BrownianPath) else None
        ending = continuation.ending_of(problem.driver, path, state, earlier, noise is None)
        if problem.carried.delay is not None:
            ending["delay"] = problem.carried.delay
        solution = record.solution(state, backend, seed, ending)
        problem.carried.warn_of_idle_crossings(state)
        warn_of_missed_timing(problem, solution)
        repeated_noise.remember(problem, solution, default_noise)
        return solution


def _with_duties(backend: Backend, problem: Problem, record: Record, recompute: bool) -> Backend:
    """``backend``, made to integrate the cost, to carry the surroundings and to save memory."""
    if record.rate is not None:
        backend = WithRunningCost(backend, problem, record.rate)
    backend = carrying(backend, problem)
    return Recomputed(backend, problem, record.rate) if recompute else backend


def _check_shards(
    problem: Problem,
    record: Record,
    users: Mapping[str, Hook],
    compile: CompileMode,
    checkpoint: Checkpoint | None,
) -> dict[str, int]:
    """Check a sharded run, and find the dimension that counts particles in what it keeps."""
    if not problem.sharded:
        return {}
    x, processes = problem.x0, problem.shards.processes
    if torch.is_grad_enabled() and any(z.requires_grad for z in problem.carried.start.values()):
        raise ValueError("Gradients do not pass through a sharded run, but shared requires them.")
    shared = {
        "the shape of x0": f"{(*x.shape[:-2], 'n', x.shape[-1])}".replace("'", ""),
        "the dtype of x0": x.dtype,
        "observables": list(record.functions),
        "running_cost": record.rate is not None,
        "stop": record.stop is not None,
        **{f"{name}_every": hook.next_step(0) for name, hook in users.items()},
        "checkpoint": checkpoint and {"every": checkpoint.every},
        "compile": compile,
    }
    with restoring_state(problem.stepper, record.functions, record.rate), tolerating():
        require_agreement(processes, problem.settings() | record.settings() | shared)
        check = ShardingCheck(processes, problem.probe)
        check.compare_step(problem.stepper, problem.path, problem.driver.grid)
        return check.particle_axes(record.functions, record.rate)
