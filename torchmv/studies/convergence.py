"""Strong error against step size, on one Brownian path."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Literal, Unpack

import torch
from torch import Tensor

from torchmv import memory
from torchmv.arguments import integer
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.driver import System
from torchmv.noise.grid import Grid
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import leaving_no_trace
from torchmv.studies.accuracy_warnings import Cautions, collecting_accuracy_warnings
from torchmv.studies.area_errors import PerturbedPath, area_errors
from torchmv.studies.arguments import nested_steps, norm_exponent
from torchmv.studies.ensemble import (
    BATCH_PARTICLES,
    Ensemble,
    Options,
    batches,
    label,
    replica_count,
)
from torchmv.studies.initial import Initial
from torchmv.studies.orders import Study
from torchmv.studies.progress import Parts, part

Reference = Literal["auto", "previous", "fine"] | Callable[..., Tensor]
Over = Literal["final", "sup"]

# Whole trajectories are held for the supremum and for exact solutions: this many numbers a batch.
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
    """(E |Y - Y_reference|^p)^(1/p) for each number of `steps`, and its order in the step size.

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
    """
    _check(reference, refinement, over, p)
    refinement, with_areas = int(refinement), reference == "auto"
    reference = "previous" if with_areas else reference
    steps = nested_steps(steps, even=reference == "previous")
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=False)
    particles = ensemble.system_size(particles)
    replicas = replica_count(replicas, particles, 2**13)
    resolution = steps[-1] * (1 if reference == "previous" else refinement)

    held = resolution if callable(reference) else steps[-1] if over == "sup" else 0
    numbers = (held + 1) * particles * ensemble.dim
    memory.require(
        4 * numbers * ensemble.dtype.itemsize,
        f"the trajectories of {particles} particles at {held + 1} times",
        "Use fewer particles with more replicas, or fewer steps.",
        torch.device(ensemble.device),
    )
    size = min(BATCH_NUMBERS // numbers, BATCH_PARTICLES // particles)
    groups = list(batches(range(replicas), 1, size))
    draws = (len(steps) + 1) * resolution
    ensemble = ensemble.expecting(draws * len(groups), draws * particles * replicas)
    parts = ensemble.parts(
        "convergence",
        steps=steps,
        particles=particles,
        replicas=replicas,
        resolution=resolution,
        reference=reference,
        over=over,
        p=p,
    )
    with collecting_accuracy_warnings() as messages:
        cautions = Cautions(parts, messages)
        levels = _Levels(ensemble, steps, particles, resolution, reference, over, p, cautions)
        samples = torch.cat([levels.errors(group, parts) for group in groups])
        areas = levels.errors_from_areas(groups, parts)
    cautions.warn(steps[-1], stacklevel=2)
    if with_areas and areas is not None:
        samples = torch.hypot(samples, areas)
    return Study("steps", steps, samples, p, _from_areas=areas, _includes_areas=with_areas)


def _check(reference: Reference, refinement: int, over: Over, p: float) -> None:
    if not callable(reference) and reference not in ("auto", "previous", "fine"):
        raise ValueError(
            "reference must be 'auto', 'previous', 'fine' or a function exact(t, x0, W), "
            f"got {reference!r}"
        )
    if over not in ("final", "sup"):
        raise ValueError(f"over must be 'final' or 'sup', got {over!r}")
    integer("refinement", refinement, 1 if callable(reference) else 2)
    norm_exponent(p)


@dataclass(frozen=True)
class _Levels:
    ensemble: Ensemble
    steps: tuple[int, ...]
    particles: int
    resolution: int
    reference: Reference
    over: Over
    p: float
    cautions: Cautions

    def errors(self, replicas: range, parts: Parts) -> Tensor:
        """(replicas, levels) errors of one batch."""

        # Two neighbouring levels, or a level and the reference, are all that is needed at once.
        @lru_cache(maxsize=2)
        def states(steps: int | None) -> Tensor:
            if steps is None:
                return self._exact(replicas)
            with self.cautions.at(steps) if steps == self.steps[-1] else nullcontext():
                return self._states(replicas, steps, self.ensemble.path(replicas, self.resolution))

        def error(steps: int) -> Tensor:
            if self.reference == "previous":
                other = states(steps // 2)
            else:
                other = states(self.resolution if self.reference == "fine" else None)
            coarse, fine = sorted([other, states(steps)], key=len)
            stride = (len(fine) - 1) // (len(coarse) - 1) if self.over == "sup" else 1
            return self.ensemble.error(coarse, fine[::stride], self.p)

        names = (f"{steps} steps, {label(replicas)}" for steps in self.steps)
        columns = [part(parts, name, error, n) for name, n in zip(names, self.steps, strict=True)]
        return torch.stack(columns, -1)

    def errors_from_areas(self, groups: Sequence[range], parts: Parts) -> Tensor | None:
        """(replicas, levels) errors that the areas of a run on each level's own grid may add.

        None if those areas are accurate enough for order 1, or if the solution ignores them.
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
            with leaving_no_trace(ensemble.stepper):
                return self._states(replicas, path.resolution, path)

        def error(steps: int, replicas: range) -> Tensor:
            path = ensemble.path(replicas, steps)
            perturbed = PerturbedPath(**vars(path), errors=found[self.steps.index(steps)])
            return ensemble.error(states(replicas, path), states(replicas, perturbed), self.p)

        columns = [
            torch.cat([part(parts, f"areas, {n} steps, {label(g)}", error, n, g) for g in groups])
            for n in self.steps
        ]
        errors = torch.stack(columns, -1)
        return errors if errors.any() else None

    def _states(self, replicas: range, steps: int, path: BrownianPath) -> Tensor:
        """(times, replicas, N, d) states: at t1, or on the grid but no finer than any level."""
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
        with leaving_no_trace(self.ensemble.stepper):  # the reference may evaluate the model
            xs = self.reference(t, x0, *motions)
        expected = (self.resolution + 1, *x0.shape)
        if not isinstance(xs, Tensor) or xs.shape != expected:
            got = tuple(xs.shape) if isinstance(xs, Tensor) else type(xs).__name__
            raise ValueError(
                f"reference must return the solution at every time, of shape {expected}, got {got}"
            )
        if not xs.isfinite().all():
            raise ValueError("reference returned values that are not finite")
        return (
            xs[-1:] if self.over == "final" else xs[:: self.resolution // self.steps[-1]]
        ).clone()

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
