"""`solve`: a stepper, initial particles and a path, run over a time grid."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchmv import arguments
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.path import Path
from torchmv.outer_modes import uncompiled
from torchmv.parallel.processes import Processes
from torchmv.schemes.stepper import Stepper
from torchmv.solver import continuation, repeated_noise
from torchmv.solver.continuation import DEFAULT_SEED, DEFAULT_T0, Ending
from torchmv.solver.engine import CompileMode
from torchmv.solver.loop import Callback
from torchmv.solver.plan import Plan
from torchmv.solver.record import Observable, Solution, Times
from torchmv.storage.checkpoint import Checkpoint, as_checkpoint


@uncompiled
def solve(
    stepper: Stepper,
    x0: Tensor | Solution,
    *,
    t1: float,
    steps: int,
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
) -> Solution:
    """Run ``stepper`` from the particles ``x0`` ``(..., N, d)`` in ``steps`` steps to ``t1``.

    The device and dtype of ``x0`` decide the run's. Only what is asked for is kept.

    Args:
        x0: the particles at ``t0``, or an earlier `Solution`. The run then goes on from its
            particles and its time, on the noise that follows.
        seed: the same seed gives the same noise in every call. None draws a new seed from
            PyTorch's global generator. The default is 0, or the seed of the earlier solution.
        noise: a `BrownianPath` or `SampledPath`; by default ``BrownianPath(seed, steps)``.
        save_at: increasing times on the path's grid, at which to keep the particles. A time
            between two steps is evaluated by the continuous-time form of the scheme.
        observables: functions ``f(mu)`` or ``f(t, x, mu)`` by name, whose values are kept.
        observe_at: the times of the observables; by default ``save_at``, or else every step.
        compile: True compiles or raises `CompileError`. "prefer" compiles, or warns and runs
            eagerly. "auto" is "prefer" for a long run and False for a short one.
        callback: called as ``callback(step, t, x)`` every ``callback_every`` steps and at the end.
        running_cost: ``f(mu)`` or ``f(t, x, mu)``, integrated over time by the left-point rule.
        recompute: keep about 2√steps states for the backward pass, and take each step again there.
        progress: whether to show a bar; by default on a long run in a terminal.
        checkpoint: a `Checkpoint` or a file's path. The run keeps its progress there, also on
            SIGINT and SIGTERM, and the same call resumes from it to the same bits.
        group: a `torch.distributed` process group that shares one system. ``x0`` and the particles
            in the solution are then this process's rows of it, in the order of the ranks.

    Raises:
        DivergenceError: a particle became non-finite.
    """
    processes = group if isinstance(group, Processes) else Processes(group)
    with processes.announcing():
        particles, earlier = _start_of(x0, processes)
        recompute = recompute and torch.is_grad_enabled()
        grid = continuation.grid_of(t0, t1, steps, earlier)
        file = None if checkpoint is None else as_checkpoint(checkpoint)
        if seed is None:
            seed = continuation.new_seed(file, processes) if noise is None else DEFAULT_SEED
        path = continuation.path_of(seed, noise, grid, earlier)
        plan = Plan(
            stepper,
            grid,
            path,
            save_at=save_at,
            observables=observables,
            observe_at=observe_at,
            running_cost=running_cost,
            callback=callback,
            callback_every=arguments.integer("callback_every", callback_every),
            compile=compile,
            checkpoint=file,
            default_noise=seed is DEFAULT_SEED and noise is None and earlier is None,
        )
        loop, state = plan.start(particles, processes)
        solution, driver = loop.finish(state, recompute, progress), loop.record.driver
        repeated_noise.remember(stepper, driver, particles, solution.final)
        if plan.default_noise:
            kept = solution.xs, solution.cost, *solution.observables.values()
            repeated_noise.watch_training(stepper, [solution.final, *kept])
        return replace(
            solution,
            seed=path.seed if isinstance(path, BrownianPath) else None,
            _ending=continuation.ending_of(driver, path, earlier, inherited=noise is None),
        )


def _start_of(x0: Tensor | Solution, processes: Processes) -> tuple[Tensor, Ending | None]:
    """The first particles of a call, and the end of the run that it continues, if any."""
    if not isinstance(x0, Solution):
        return x0, None
    if x0._ending is None:
        raise ValueError(
            "This Solution does not say where its run ended, so it cannot be continued. Pass its "
            "final particles, with t0 and a new seed."
        )
    total = x0._ending["total"]
    if processes.group is None and total is not None and x0.final.shape[-2] < total:
        raise ValueError(
            f"The earlier solution holds only this process's share of {total} particles. Continue "
            "it with the same group=."
        )
    return x0.final, x0._ending
