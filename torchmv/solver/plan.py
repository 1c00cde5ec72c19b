"""From the arguments of `solve` to a run that is checked and ready for its next step."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchmv.checks.mistakes import warn_of_slips_in_outputs
from torchmv.checks.particles import check_particles
from torchmv.checks.probe import Probe
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.grid import Grid
from torchmv.noise.path import Path
from torchmv.parallel import rehearsal as sharding
from torchmv.parallel.processes import Processes
from torchmv.parallel.shards import Shards
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import leaving_no_trace
from torchmv.solver import repeated_noise
from torchmv.solver.engine import CompileMode, Engine, choose_engine
from torchmv.solver.keeper import Keeper
from torchmv.solver.loop import Callback, Loop
from torchmv.solver.model_checks import check_model
from torchmv.solver.record import Observable, Record, Times, full_signature
from torchmv.solver.run import State
from torchmv.solver.sharded_engine import choose_sharded_engine
from torchmv.storage.checkpoint import Checkpoint


@dataclass(frozen=True, eq=False)
class Plan:
    """The arguments of `solve`. ``default_noise`` says that the call has not chosen its noise."""

    stepper: Stepper
    grid: Grid
    path: Path
    save_at: Times | None
    observables: Mapping[str, Observable] | None
    observe_at: Times | None
    running_cost: Observable | None
    callback: Callback | None
    callback_every: int
    compile: CompileMode
    checkpoint: Checkpoint | None
    default_noise: bool

    def start(self, x0: Tensor, processes: Processes) -> tuple[Loop, State]:
        """The loop, and the state from which it goes on: ``x0``, or that of the checkpoint."""
        stepper, grid, sharded = self.stepper, self.grid, processes.group is not None
        with processes.together():
            if not isinstance(stepper, Stepper):
                raise TypeError(
                    "solve needs a stepper such as Milstein(model, taming=Taming()), "
                    f"got {type(stepper).__name__}."
                )
            check_particles(stepper, x0)
            probe = check_model(stepper, x0, grid)
            if sharded:
                sharding.require_shardable(stepper, x0, self.path, probe)
        shards = Shards.of(processes, x0.shape[-2])
        with processes.together():
            driver = self.path.bind(sharding.system_of(shards, x0, probe.sizes), grid)
            record = Record(driver, x0, self.save_at, self.observables, self.observe_at)
            rate = self.running_cost
            cost = None if rate is None else full_signature("running_cost", rate)
        given = self.observables or {}  # Only a function of (t, x, mu) can capture x.
        outputs: dict[str, Any] = {
            f"observable {k!r}": f for k, f in record.functions.items() if f is given[k]
        }
        if cost is not None and cost is rate:
            outputs["running_cost"] = cost
        warn_of_slips_in_outputs(probe, outputs)
        axes = {}
        if sharded:
            with leaving_no_trace(stepper, record.functions, cost):
                axes = self._rehearse(processes, probe, record, cost)
        repeated_noise.warn_of_continuation(driver, x0, probe)
        if self.default_noise:
            repeated_noise.warn_of_training(stepper, probe)

        mode, callback, keeper, state = self.compile, self.callback, None, None
        if self.checkpoint is not None:
            functions = {"observables": self.observables, "running_cost": self.running_cost}
            settings = self._settings(record) | functions
            keeper = Keeper(self.checkpoint, settings, shards, axes, x0, probe)
            mode = keeper.compile_mode(mode)
            state = keeper.restore(record, self.callback, sharding.tracks_gradients(stepper, x0))
            callback = keeper.watched(callback)
        if sharded:
            engine = choose_sharded_engine(mode, stepper, driver, x0, probe.pairs, shards)
        else:
            engine = choose_engine(mode, stepper, driver, x0, probe.pairs)
        looks = _look_interval(engine, x0, probe.pairs, shards)
        loop = Loop(
            stepper, engine, record, shards, cost, callback, self.callback_every, looks, keeper
        )
        if state is None:
            state = State(0, x0.contiguous())
            loop.keep(state)
        return loop, state

    def _settings(self, record: Record) -> dict[str, Any]:
        """What decides the numbers of a run and the times at which they are kept."""
        path = self.path
        if isinstance(path, BrownianPath):  # "auto" can mean another method in a sharded run
            path = replace(path, levy_area=record.driver.method)
        times = {"save_at": record.saves, "observe_at": record.observations}
        return {"stepper": self.stepper, **vars(self.grid), "noise": path, **times}

    def _rehearse(
        self, processes: Processes, probe: Probe, record: Record, cost: Callable[..., Any] | None
    ) -> dict[str, int]:
        """Check a sharded run, and find the dimension that counts particles in what it keeps."""
        x, checkpoint = probe.x, self.checkpoint
        shared = {
            "the shape of x0": f"{(*x.shape[:-2], 'n', x.shape[-1])}".replace("'", ""),
            "the dtype of x0": x.dtype,
            "observables": list(record.functions),
            "running_cost": cost is not None,
            "callback_every": self.callback_every if self.callback is not None else None,
            "checkpoint": checkpoint and {"every": checkpoint.every},
            "compile": self.compile,
        }
        sharding.require_agreement(processes, self._settings(record) | shared)
        rehearsal = sharding.Rehearsal(processes, probe)
        rehearsal.check(self.stepper, self.path, self.grid)
        axes = {"x": x.ndim - 2, "xs": x.ndim - 1}
        for name, f in record.functions.items():
            if (axis := rehearsal.particle_axis(f"observable {name!r}", f)) is not None:
                axes[f"observable {name}"] = axis + 1
        if cost and (axis := rehearsal.particle_axis("running_cost", cost)) is not None:
            axes["cost"] = axis
        return axes


def _look_interval(engine: Engine, x0: Tensor, pairs: float, shards: Shards) -> int:
    """Steps between looks for divergence: a power of two worth some tenths of a second."""
    work = x0.numel() // x0.shape[-2] * max(shards.counts) * (1 + pairs * shards.total)
    most = 4096 if engine.compiled else 128
    fewest = 1 if x0.device.type == "cpu" else 64
    steps = max(fewest, min(most, 2 ** max(0, int(math.log2(most * 2**15 / work)))))
    return shards.processes.exchange(steps)[0]
