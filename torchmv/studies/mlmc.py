"""Multilevel Monte Carlo for a functional of the mean-field law."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from torchmv.arguments import integer, positive
from torchmv.checks.comparison import differs
from torchmv.coefficients.constants import constant_count
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.generator import derive_seed
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.solver.accuracy.limits import few_on_purpose
from torchmv.studies.ensemble import Ensemble, Options, batches
from torchmv.studies.initial import Initial
from torchmv.studies.mlmc_estimate import PILOT, Level, MultilevelEstimate, cost_of, next_samples
from torchmv.studies.progress import Progress

Functional = Callable[[EmpiricalMeasure], Tensor]


class MultilevelWarning(RuntimeWarning):
    """The estimate may be less accurate than was requested."""


def mlmc(
    stepper: Stepper,
    initial: Initial,
    functional: Functional,
    *,
    t1: float,
    rmse: float,
    particles: int = 8,
    steps: int = 8,
    budget: float = 1e10,
    **options: Unpack[Options],
) -> MultilevelEstimate:
    """Estimate `functional(mu)` of the mean-field law at `t1` to a root-mean-square error `rmse`.

    Level l has N = particles * 2^l and M = steps * 2^l, and for l > 0 samples

        F(N particles, M steps) - (F(first half, M/2 steps) + F(second half, M/2 steps)) / 2

    on one path. `functional` gets atoms of shape (replicas, N, d) and returns one number for each
    replica. With common noise, the estimate is its expectation. For an order-1 scheme and a smooth
    functional the cost is O(rmse^-2 log^2 rmse) particle-steps. At most `budget` of them are
    spent; if that is too few, a warning is given and the result is not `converged`.
    `initial` and `options` are as in `convergence`.

    Example:
        >>> import torchmv as mv
        >>> stepper = mv.Euler(mv.models.OrnsteinUhlenbeck())
        >>> result = mv.mlmc(stepper, 1.0, lambda mu: mu.mean(), t1=1.0, rmse=0.05, steps=2)
        >>> round(result.estimate, 1), result.converged
        (0.6, True)
    """
    rmse, budget = positive("rmse", rmse), positive("budget", budget)
    ensemble = Ensemble.of(stepper, initial, t1, options, resample=True).with_legendre_areas()
    levels = [Level(0, integer("particles", particles), integer("steps", steps))]
    while len(levels) < len(PILOT):
        levels.append(levels[-1].finer())
    extra = list(PILOT)
    if budget < (least := cost_of(levels, extra)):
        raise ValueError(
            f"budget must cover the first samples, {least} particle-steps, got {budget:g}; "
            "raise it, or lower the coarsest level's particles and steps"
        )
    with restoring_state(stepper, functional), torch.no_grad():
        _evaluate(ensemble, functional, ensemble.start(range(3), levels[1].particles))
    progress = ensemble.progress("mlmc", functional=functional, particles=particles, steps=steps)

    taken = 0
    with progress.hiding_warnings():
        while any(extra):
            if len(extra) > len(levels):
                levels.append(levels[-1].finer())
            pairs = list(zip(levels, extra, strict=True))
            taken += sum(2 * level.steps for level, count in pairs if count)
            work = sum(level.cost for level in levels) + cost_of(levels, extra)
            ensemble = ensemble.for_workload(taken, work)
            levels = [_sample(ensemble, functional, *pair, progress) for pair in pairs]
            result = MultilevelEstimate(tuple(levels), rmse, torch.finfo(ensemble.dtype).eps)
            extra = next_samples(result, budget)
    progress.warn(levels[-1].steps)
    for note in result.notes:
        warnings.warn(note, MultilevelWarning, stacklevel=2)
    return result


def _evaluate(ensemble: Ensemble, functional: Functional, x: Tensor) -> Tensor:
    mu = EmpiricalMeasure(x, constant_coordinates=constant_count(ensemble.stepper.model, x))
    try:
        values = functional(mu)
    except (RuntimeError, ValueError) as error:
        if "scalar" not in str(error).lower():
            raise
        raise ValueError(
            f"functional must return a tensor with one number for each of the {len(x)} replicas "
            "in its atoms; leave out float() and .item()"
        ) from error
    if not isinstance(values, Tensor) or values.numel() != len(x):
        got = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else repr(values)
        raise ValueError(
            f"functional must return one number for each replica: for atoms of shape "
            f"{tuple(x.shape)} it gave {got}. Reduce with mu.expect, mu.mean or mu.var and choose "
            "one coordinate, as in mu.mean()[..., 0]"
        )
    return values.flatten().double()


def _require_separate_replicas(
    ensemble: Ensemble, functional: Functional, x: Tensor, values: Tensor
) -> None:
    """Refuse a functional whose `values` for some replicas of `x` change with the others."""
    kept = (len(x) + 1) // 2
    others_replaced = torch.cat([x[:kept], x[:1].expand_as(x[kept:])])

    def changed(atoms: Tensor) -> bool:
        return differs(values[:kept], _evaluate(ensemble, functional, atoms)[:kept], roundings)

    roundings = 100 * torch.finfo(x.dtype).eps / torch.finfo(values.dtype).eps
    if changed(others_replaced) and not changed(x):  # a random functional cannot be judged
        raise ValueError(
            "functional mixes replicas: the first dimension of its atoms counts independent "
            "systems. Use mu.mean() rather than y.mean(), and reduce over dimension -2 only"
        )


def _sample(
    ensemble: Ensemble, functional: Functional, level: Level, count: int, progress: Progress
) -> Level:
    """Add `count` samples to `level`. They are independent of the samples of every other level."""
    ensemble = replace(ensemble, seed=derive_seed(ensemble.seed, "level", level.level))

    @few_on_purpose()
    def statistics(replicas: range) -> Tensor:
        x0, path = ensemble.start(replicas, level.particles), ensemble.path(replicas, level.steps)
        with progress.saving_warnings(level.steps):
            final = ensemble.solve(x0, path, level.steps).final
        fine = correction = _evaluate(ensemble, functional, final)
        if not replicas.start:
            with restoring_state(ensemble.stepper, functional):
                _require_separate_replicas(ensemble, functional, final, fine)
        if level.level:
            halves = ensemble.solve_halves(x0, path, level.steps // 2).flatten(0, 1)
            correction = fine - _evaluate(ensemble, functional, halves).view(-1, 2).mean(-1)
        variance, mean = torch.var_mean(torch.stack([correction, fine]), -1, correction=0)
        if not variance.isfinite().all():
            raise ValueError(
                f"functional is not finite, or its variance overflows, for {level.particles} "
                f"particles and {level.steps} steps; check it, and tame the scheme or raise steps"
            )
        return torch.stack([mean, variance * len(replicas)], -1)

    for group in batches(range(level.samples, level.samples + count), level.particles):
        found = progress.compute(f"level {level.level}", [group], statistics)
        level = level.including(len(group), found)
    return level
