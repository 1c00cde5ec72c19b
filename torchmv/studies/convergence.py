"""Strong error against step size, on one Brownian path."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torchmv import memory
from torchmv.arguments import finite, integer
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.driver import System
from torchmv.noise.grid import Grid
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.studies.area_errors import PerturbedPath, area_errors
from torchmv.studies.arguments import nested_steps
from torchmv.studies.ensemble import Ensemble, Options, batches, replica_count
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study
from torchmv.studies.progress import Progress

Reference = Literal["auto", "previous", "fine"] | Callable[..., Tensor]
Over = Literal["final", "sup"]

# The most numbers in a batch of trajectories, which the supremum and exact solutions need.
BATCH_NUMBERS = 2**23


def convergence(
    stepper: Stepper,
    initial: Initial,
    *,
    t1: float,
    steps: Sequence[int] = (128, 256, 512, 1024, 2048, 4096),
    particles: int | None = None,
    replicas: int | None = None,
    reference: Reference = "auto",
    refinement: int = 8,
    over: Over = "final",
    p: float = 2.0,
    **options: Unpack[Options],
) -> Study:
    """Measure (E |Y - Y_reference|^p)^(1/p) for each number of `steps`, and its order in dt.

    `initial` is a number, a point (d,), a distribution or particles (N, d). The `options` are `t0`,
    `seed`, `levy_area`, `levy_tolerance`, `dim`, `dtype`, `device`, `compile` and `checkpoint`.

    `reference` is one of
    - "auto": "previous", plus the error of Lévy areas that are too inaccurate for order 1. That
      error cancels between solves on one path, so the other references only report it in `notes`;
    - "previous": the same scheme with half as many steps, which is the paper's measure;
    - "fine": the same scheme with `refinement` times the largest number of steps;
    - a function `exact(t, x0, W)` that returns the solution (F + 1, replicas, N, d) on that fine
      grid, from the times t (F + 1, 1, 1, 1), the start x0 (replicas, N, d) and the Brownian
      motions W (F + 1, replicas, N, m). With common noise it also gets W0 (F + 1, replicas, 1, m0).

    `over="sup"` takes each particle's largest error over the coarser grid, not the one at `t1`.
    Every solve draws the whole path, so the cost is about levels * finest grid * N * replicas.
    The result has `errors`, `order` and `interval`, and `samples` of shape (replicas, len(steps)).

    Example:
        >>> import torchmv as mv
        >>> stepper = mv.Milstein(mv.models.Example2())
        >>> round(mv.convergence(stepper, 1.0, t1=0.1, steps=(8, 16), particles=8).order, 1)
        1.0
    """
    check_reference(reference, refinement, over)
    finite("p", p, minimum=1)
    refinement, with_areas = int(refinement), reference == "auto"
    reference = "previous" if with_areas else reference
    steps = nested_steps(steps, even=reference == "previous")
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=False)
    particles = ensemble.system_size(particles)
    replicas = replica_count(replicas, particles, 2**13)
    resolution = steps[-1] * (1 if reference == "previous" else refinement)

    held = resolution if callable(reference) else steps[-1] if over == "sup" else 0
    numbers = (held + 1) * particles * ensemble.dim
    what = f"the trajectories of {particles} particles at {held + 1} times"
    advice = "Use fewer particles with more replicas, or fewer steps."
    nbytes = 4 * numbers * ensemble.dtype.itemsize
    memory.require(nbytes, what, advice, torch.device(ensemble.device))
    groups = batches(range(replicas), particles, limit=BATCH_NUMBERS // numbers)
    draws = (len(steps) + 1) * resolution
    ensemble = ensemble.for_workload(draws * len(groups), draws * particles * replicas)
    sizes = {"steps": steps, "particles": particles, "replicas": replicas, "resolution": resolution}
    progress = ensemble.progress("convergence", **sizes, reference=reference, over=over, p=p)
    levels = _Levels(ensemble, steps, particles, resolution, reference, over, p, progress)
    with progress.hiding_warnings():
        samples = torch.cat([levels.errors(group) for group in groups])
        areas = levels.errors_from_areas(groups)
    progress.warn(steps[-1])
    if with_areas and areas is not None:
        samples = torch.hypot(samples, areas)
    grid = "half the steps" if reference == "previous" else "a fine grid"
    other = "the exact solution" if callable(reference) else grid
    quantity = f"{'largest error' if over == 'sup' else 'error'} against {other}"
    return Study(
        "steps",
        steps,
        samples,
        p,
        _from_areas=areas,
        _includes_areas=with_areas,
        _quantity=quantity,
    )


def check_reference(reference: Reference, refinement: int, over: Over) -> None:
    if not callable(reference) and reference not in ("auto", "previous", "fine"):
        raise ValueError(
            "reference must be 'auto', 'previous', 'fine' or a function exact(t, x0, W), "
            f"got {reference!r}"
        )
    if over not in ("final", "sup"):
        raise ValueError(f"over must be 'final' or 'sup', got {over!r}")
    integer("refinement", refinement, 1 if callable(reference) else 2)


@dataclass(frozen=True)
class _Levels:
    """Measures the errors of all levels, each of which is a number of steps."""

    ensemble: Ensemble
    steps: tuple[int, ...]
    particles: int
    resolution: int
    reference: Reference
    over: Over
    p: float
    progress: Progress

    def errors(self, replicas: range) -> Tensor:
        """The errors of one batch, of shape (replicas, levels)."""

        # Two neighbouring levels, or a level and the reference, are all that is needed at once.
        @lru_cache(maxsize=2)
        def states(steps: int | None) -> Tensor:
            if steps is None:
                return self._exact(replicas)
            with self.progress.saving_warnings(steps) if steps == self.steps[-1] else nullcontext():
                return self._states(replicas, steps, self.ensemble.path(replicas, self.resolution))

        def error(steps: int, _: range) -> Tensor:
            if self.reference == "previous":
                other = states(steps // 2)
            else:
                other = states(self.resolution if self.reference == "fine" else None)
            coarse, fine = sorted([other, states(steps)], key=len)
            stride = (len(fine) - 1) // (len(coarse) - 1) if self.over == "sup" else 1
            return self.ensemble.error(coarse, fine[::stride], self.p)

        columns = [self.progress.compute(f"{n} steps", [replicas], error, n) for n in self.steps]
        return torch.stack(columns, -1)

    def errors_from_areas(self, groups: Sequence[range]) -> Tensor | None:
        """The errors (replicas, levels) that Lévy areas may add to a run on each level's own grid.

        The result is None if the areas are accurate enough for order 1, or have no effect.
        """
        ensemble = self.ensemble
        x0 = ensemble.start(range(1), self.particles)
        m, m0 = ensemble.noise_sizes(x0)
        system = System((self.particles, m), m0, x0.dtype, x0.device)
        *grids, finest = (Grid(ensemble.t0, ensemble.t1, n) for n in (*self.steps, self.resolution))
        method = ensemble.path(range(1), self.resolution).bind(system, finest).method
        ensemble = replace(ensemble, levy_area=method)
        found = area_errors(ensemble.path(range(1), self.resolution), system, grids)
        if not any(found):
            return None

        def states(replicas: range, path: BrownianPath) -> Tensor:
            with restoring_state(ensemble.stepper):
                return self._states(replicas, path.resolution, path)

        def error(steps: int, replicas: range) -> Tensor:
            path = ensemble.path(replicas, steps)
            perturbed = PerturbedPath(**vars(path), errors=found[self.steps.index(steps)])
            return ensemble.error(states(replicas, path), states(replicas, perturbed), self.p)

        columns = [self.progress.compute(f"areas, {n} steps", groups, error, n) for n in self.steps]
        errors = torch.stack(columns, -1)
        return errors if errors.any() else None

    def _states(self, replicas: range, steps: int, path: BrownianPath) -> Tensor:
        """Solve for states (times, replicas, N, d): at t1, or at the times of the level's grid."""
        ensemble = self.ensemble
        x0 = ensemble.start(replicas, self.particles)
        if self.over == "final":
            return ensemble.solve(x0, path, steps).final[None]
        xs = ensemble.solve(x0, path, steps, save_at=ensemble.times(min(steps, self.steps[-1]))).xs
        assert xs is not None
        return xs

    def _exact(self, replicas: range) -> Tensor:
        assert callable(self.reference)
        x0 = self.ensemble.start(replicas, self.particles)
        t = self.ensemble.times(self.resolution).to(x0).view(-1, 1, 1, 1)
        motions = self._brownian_motions(replicas, x0)
        with restoring_state(self.ensemble.stepper):  # the reference may evaluate the model
            xs = self.reference(t, x0, *motions)
        expected = (self.resolution + 1, *x0.shape)
        if not isinstance(xs, Tensor) or xs.shape != expected:
            got = tuple(xs.shape) if isinstance(xs, Tensor) else type(xs).__name__
            raise ValueError(
                f"reference must return the solution at every time, of shape {expected}, got {got}"
            )
        if not xs.isfinite().all():
            raise ValueError("reference returned values that are not finite")
        kept = xs[-1:] if self.over == "final" else xs[:: self.resolution // self.steps[-1]]
        return kept.clone()

    def _brownian_motions(self, replicas: range, x0: Tensor) -> list[Tensor]:
        ensemble = self.ensemble
        path = ensemble.path(replicas, self.resolution)
        m, m0 = ensemble.noise_sizes(x0)
        grid: dict[str, Any] = {"t0": ensemble.t0, "t1": ensemble.t1, "steps": self.resolution}
        grid |= {"dtype": x0.dtype, "device": x0.device}
        increments = [path.increments((*x0.shape[:-1], m), **grid)]
        if m0:
            increments.append(path.common_increments((len(x0), m0), **grid).unsqueeze(-2))
        return [torch.cat([torch.zeros_like(dW[:1]), dW.cumsum(0)]) for dW in increments]
