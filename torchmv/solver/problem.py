"""What all parts of a run share: the stepper, the initial particles and the noise."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from torchmv.checks.particles import check_particles
from torchmv.checks.probe import Probe
from torchmv.coefficients.constants import constant_count
from torchmv.measure.guard import tolerating
from torchmv.measure.surroundings import within
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.driver import Driver
from torchmv.noise.grid import Grid, UnevenGrid
from torchmv.noise.path import Path
from torchmv.parallel.measure import system_of
from torchmv.parallel.processes import Processes
from torchmv.parallel.shards import Shards
from torchmv.parallel.validation import require_shardable, require_shardable_modules
from torchmv.schemes.stepper import Stepper
from torchmv.solver.carried import Carried
from torchmv.solver.footprint import require_memory
from torchmv.solver.late_readings import warn_of_late_readings
from torchmv.solver.model_checks import check_model


@dataclass(frozen=True, eq=False)
class Problem:
    """A stepper and particles that have passed their checks, with the path bound to them.

    Attributes:
        shards: the particles of each process. A run in one process has one shard.
        probe: the few particles on which the model was tried.
        trainable: whether the model can reach a tensor that takes a gradient.
        loops: what back ends have kept from earlier calls on this model. Its trained parameters
            may have new values.
        carried: the past, the shared state and the records of events.
    """

    stepper: Stepper
    x0: Tensor
    path: Path
    driver: Driver
    shards: Shards
    probe: Probe
    trainable: bool
    loops: dict[Hashable, Any]
    carried: Carried

    @classmethod
    def of(
        cls,
        stepper: Stepper,
        x0: Tensor,
        grid: Grid,
        path: Path,
        processes: Processes,
        carry: Callable[[], Carried] | None = None,
    ) -> Self:
        """``carry`` gives what the run carries. It is called once the particles are checked."""
        with processes.together():
            if not isinstance(stepper, Stepper):
                raise TypeError(
                    "solve needs a stepper such as Milstein(model, taming=Taming()), "
                    f"got {type(stepper).__name__}."
                )
            check_particles(stepper, x0)
            constant = constant_count(stepper.model, x0)
            carried = Carried.of(stepper, x0, grid, None, None) if carry is None else carry()
            with within(carried.for_checks(grid.t0)):
                if processes.group is None:
                    passed = check_model(stepper, x0, grid)
                else:
                    require_shardable_modules(stepper)
                    with tolerating():  # The weights of one shard may all be zero.
                        passed = check_model(stepper, x0, grid)
                        require_shardable(stepper, x0, path, passed.probe)
                carried.check(passed.probe)
        shards, probe = Shards.of(processes, x0.shape[-2]), passed.probe
        with processes.together():
            driver = path.bind(system_of(shards, x0, probe.sizes, constant), grid)
            require_memory(stepper, x0, driver, probe)
        for series in passed.series:
            warn_of_late_readings(series, grid)
        trainable = passed.trainable or any(z.requires_grad for z in carried.start.values())
        return cls(stepper, x0, path, driver, shards, probe, trainable, passed.loops, carried)

    @property
    def sharded(self) -> bool:
        return self.shards.processes.group is not None

    @property
    def held(self) -> int:
        """The particles in the largest shard, over all replicas. All processes agree on it."""
        return self.x0.shape[:-2].numel() * max(self.shards.counts)

    def settings(self) -> dict[str, Any]:
        """The settings of the steps besides ``x0``, under the names that checkpoints store."""
        path, grid = self.path, self.driver.grid
        if isinstance(path, BrownianPath):  # "auto" can mean another method in a sharded run.
            path = replace(path, levy_area=self.driver.method)
        times = {"t0": grid.t0, "t1": grid.t1, "steps": grid.steps}
        knots = {"times": grid.knots} if isinstance(grid, UnevenGrid) else {}
        return {"stepper": self.stepper, **times, **knots, "noise": path, **self.carried.settings()}
