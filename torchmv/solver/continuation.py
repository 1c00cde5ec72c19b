"""The start time and the noise of a call of `solve`, which may continue an earlier call."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NotRequired, TypedDict

import torch

from torchmv import arguments
from torchmv.noise.brownian import LEVY_AREAS, BrownianPath
from torchmv.noise.driver import Driver
from torchmv.noise.grid import Grid, UnevenGrid
from torchmv.noise.path import Path
from torchmv.parallel.processes import Processes
from torchmv.solver.loop import State
from torchmv.solver.times import Times, grid_through
from torchmv.storage.checkpoint import Checkpoint, stored_seed


class _DefaultSeed(int):
    """The type of the default seed, which distinguishes it from an explicit ``seed=0``."""


class _DefaultTime(float):
    """The type of the default start time, which distinguishes it from an explicit ``t0=0``."""


DEFAULT_SEED: int = _DefaultSeed(0)
DEFAULT_T0: float = _DefaultTime(0.0)


class Ending(TypedDict):
    """What a later call needs in order to continue a run.

    It holds only numbers, so that a `Solution` can be saved and compared like a dict of tensors.

    Attributes:
        origin, time: where the first of the calls began, and where the last one ended.
        fine_steps: how many steps of the noise all these calls have used.
        fine_dt: the length of the last of them.
        ratio: the fine steps in a step, in the last call that chose its noise.
        total: the number of particles on all processes, if the run was sharded.
        path: the settings of the `BrownianPath`, or None after any other path.
        delay: the longest delay, if the run kept a history.
    """

    origin: float
    time: float
    fine_steps: int
    fine_dt: float
    ratio: int
    total: int | None
    path: Mapping[str, float] | None
    delay: NotRequired[float]


def ending_of(
    driver: Driver, path: Path, end: State, earlier: Ending | None, inherited: bool
) -> Ending:
    """The ``end`` of a run on ``driver``; ``inherited`` says that it took over the earlier path."""
    settings = None
    if isinstance(path, BrownianPath):
        settings = {
            "seed": path.seed,
            "levy_area": LEVY_AREAS.index(path.levy_area),
            "tolerance": path.tolerance,
            "parts": path.numbering.parts,
            "first_replica": path.numbering.replica,
        }
    return Ending(
        origin=driver.grid.t0 if earlier is None else earlier["origin"],
        time=end.t,
        fine_steps=driver.edges[end.step] + (0 if earlier is None else earlier["fine_steps"]),
        fine_dt=driver.fine.dt,
        ratio=earlier["ratio"] if earlier is not None and inherited else driver.ratio,
        total=driver.system.total,
        path=settings,
    )


def grid_of(
    t0: float, t1: float | None, steps: int | None, times: Times | None, earlier: Ending | None
) -> Grid:
    """The grid of a call, which begins at the end of ``earlier`` if there is one."""
    if times is None:
        if t1 is None or steps is None:
            raise TypeError("solve needs both t1 and steps, or else times.")
        return _even_grid(t0, t1, steps, earlier)
    if t0 is not DEFAULT_T0 or t1 is not None or steps is not None:
        raise TypeError("times takes the place of t0, t1 and steps, so leave those out.")
    grid = grid_through(times)
    even = _even_grid(grid.t0, grid.t1, grid.steps, earlier)
    if not isinstance(grid, UnevenGrid):
        return even
    return replace(grid, t0=even.t0, knots=(even.t0, *grid.knots[1:]))


def _even_grid(t0: float, t1: float, steps: int, earlier: Ending | None) -> Grid:
    if earlier is None:
        return Grid(t0, t1, steps)
    end = earlier["time"]
    rounding = min(2.0**-20 * max(abs(end), abs(earlier["origin"])), 0.1 * earlier["fine_dt"])
    if t0 is not DEFAULT_T0 and abs(arguments.finite("t0", t0) - end) > rounding:
        raise ValueError(
            f"The earlier solution ended at t = {end}, but t0 is {t0}. Leave t0 out, or begin "
            "times there, to go on. To start at another time, pass its final particles and a new "
            "seed."
        )
    if arguments.finite("t1", t1) <= end:
        raise ValueError(
            f"t1 must be later than t = {end}, where the earlier solution ended, got t1={t1}. "
            "It is the time at which to stop, not the length of this part."
        )
    return Grid(end, t1, steps)


def path_of(seed: int, noise: Path | None, grid: Grid, earlier: Ending | None) -> Path:
    """The noise of a call. After ``earlier``, it leaves out the fine steps that were used."""
    if noise is None:
        noise = BrownianPath(seed, grid.steps) if earlier is None else _inherit(seed, grid, earlier)
    if not isinstance(noise, Path):
        raise TypeError(
            f"noise must be a BrownianPath or a SampledPath, got {type(noise).__name__}. "
            "Wrap your own increments as SampledPath(dW)."
        )
    if earlier is None or not isinstance(noise, BrownianPath):
        return noise
    # Another seed skips these steps too, so that a return to an earlier seed repeats nothing.
    return noise.continuing(earlier["fine_steps"], earlier["origin"])


def _inherit(seed: int, grid: Grid, earlier: Ending) -> BrownianPath:
    settings = earlier["path"]
    if settings is None:
        if seed is DEFAULT_SEED:
            raise ValueError(
                "The earlier solution ran on a SampledPath, which has no noise after its end. Pass "
                "the next increments as noise=SampledPath(dW), or a seed for Brownian noise."
            )
        return BrownianPath(seed, grid.steps)
    return BrownianPath(
        int(settings["seed"]) if seed is DEFAULT_SEED else seed,
        grid.steps * _ratio(grid, earlier),
        LEVY_AREAS[int(settings["levy_area"])],
        settings["tolerance"],
        _parts=int(settings["parts"]),
        _first_replica=int(settings["first_replica"]),
    )


def _ratio(grid: Grid, earlier: Ending) -> int:
    """The fine steps in a step. A path that was finer than its run keeps its step if that fits."""
    fitting = grid.dt / earlier["fine_dt"]
    if earlier["ratio"] > 1 and math.isclose(fitting, round(fitting), rel_tol=1e-6):
        return round(fitting)
    return earlier["ratio"]


def new_seed(checkpoint: Checkpoint | None, processes: Processes) -> int:
    """The seed for ``seed=None``: that of the checkpoint, or else rank 0's random draw."""
    # Every process draws, and a resumed run too, so that later draws are those of a plain run.
    try:
        seed = int(torch.randint(2**63 - 1, (), device="cpu"))
    except RuntimeError as error:
        raise RuntimeError(
            "seed=None needs one random number from PyTorch's generator. Under torch.vmap, pass "
            'a seed or randomness="same"; for independent noise, give x0 a dimension of replicas.'
        ) from error
    with processes.together():
        stored = stored_seed(checkpoint) if checkpoint and processes.rank == 0 else None
    return processes.exchange(seed if stored is None else stored)[0]
