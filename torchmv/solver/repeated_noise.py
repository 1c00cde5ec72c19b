"""Warnings for calls of `solve` that use the same noise again by mistake.

The particles pass from one call to the next as a plain tensor, often as a copy and with a new
stepper. So a few of their values are remembered here for the latest runs. Nothing but these
warnings depends on that memory.
"""

import collections
import weakref
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.comparison import quasi_random
from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.values import diffusion_at
from torchmv.errors import warn_caller
from torchmv.events.event import Event
from torchmv.model import McKeanVlasovSDE
from torchmv.noise.brownian import BrownianDriver
from torchmv.noise.driver import Driver
from torchmv.noise.fields import Field
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.solver.problem import Problem
from torchmv.solver.record import Solution

_ROWS, _COLUMNS = 32, 4
# This many updates of the same parameters indicate a training loop, and not a finite difference.
_UPDATES = 10


@dataclass(frozen=True, eq=False)
class _Run:
    """A finished run.

    Attributes:
        noise: its seed and its first replica.
        span: its first and its last time.
        start, final: samples of its first and its last particles.
        new_values: the values of ``final`` that were not there at the start.
        checksum: that of its last particles, if it has random events and has changed them. Rare
            jumps may miss the samples.
    """

    noise: tuple[int, int]
    span: tuple[float, float]
    start: np.ndarray
    final: np.ndarray
    new_values: frozenset[float]
    model: weakref.ref[McKeanVlasovSDE]
    shuffled: bool
    checksum: float | None

    def leads_to(self, x0: Tensor, sample: np.ndarray, values: set[float], t0: float) -> bool:
        """Whether ``x0``, with this ``sample`` and its ``values``, comes from the run's end."""
        if self.checksum is not None and self.checksum == _checksum(x0):
            return True
        shared = self.new_values & values
        if 2 * len(shared) >= len(self.new_values) and not all(map(_is_round, shared)):
            return True
        if np.array_equal(sample, self.start):
            return False
        if self._is_affine_in_final(sample):
            return True
        if not self._ends_at(t0):
            return False
        # The call begins when the run ended, so look for resampled particles too.
        with _torch.plain_tensors():
            known = torch.tensor(list(self.new_values), dtype=torch.float32, device=x0.device)
            entries = x0.detach().float()
            kept = entries[torch.isin(entries, known)].unique().tolist()
        return 4 * len(kept) >= len(self.new_values) and not all(map(_is_round, kept))

    def may_lead_to(
        self, sample: np.ndarray, values: set[float], t0: float, model: McKeanVlasovSDE
    ) -> bool:
        """Whether the same model starts from spread-out particles at a time this run reached."""
        return (
            model is self.model()
            and (self._ends_at(t0) or self.span[0] < t0 < self.span[1])
            and sample.shape == self.final.shape
            and len(values) > sample.shape[1]
            and not np.array_equal(sample, self.start)
        )

    def _ends_at(self, t: float) -> bool:
        start, end = self.span
        return abs(t - end) <= min(1e-6 * abs(end), 0.01 * (end - start))

    def _is_affine_in_final(self, sample: np.ndarray) -> bool:
        """Whether the sample is the final one after a shift, a scaling and a little jitter."""
        if sample.shape != self.final.shape or len(sample) < 8:
            return False
        with np.errstate(all="ignore"):
            pairs = [np.corrcoef(sample[:, 0], each[:, 0]) for each in (self.final, self.start)]
        # The share of the variance that is left unexplained. A point start explains none.
        by_final, by_start = (np.nan_to_num(1 - pair[0, 1] ** 2, nan=1.0) for pair in pairs)
        return bool(by_start > 1e-8 and by_final < 0.01 * by_start)


@dataclass
class _Training:
    """The versions of some parameters at which a run on the default seed was differentiated."""

    versions: set[tuple[int | None, ...]] = field(default_factory=set)
    reported: bool = False


_runs: collections.deque[_Run] = collections.deque(maxlen=16)
# The latest training alone, under the ids of its parameters.
_training: dict[tuple[int, ...], _Training] = {}


def warn_before(problem: Problem, default_noise: bool) -> None:
    """Warn if a run is about to repeat noise. ``default_noise`` says that it has chosen none."""
    _warn_of_continuation(problem.stepper, problem.driver, problem.x0, problem.probe)
    if default_noise:
        _warn_of_training(problem.stepper, problem.probe)


def remember(problem: Problem, solution: Solution, default_noise: bool) -> None:
    """Note a finished run, to recognise a later call that continues it or trains on it."""
    stepper, driver, x0, final = problem.stepper, problem.driver, problem.x0, solution.final
    if default_noise:
        results = [final, solution.xs, solution.cost, *solution.observables.values()]
        _watch_training(stepper, results)
    if not isinstance(driver, BrownianDriver) or not all(map(_torch.is_ordinary, (x0, final))):
        return
    start, end = _sample(x0), _sample(final)
    new_values = frozenset(_values(end) - _values(start) - {0.0})
    checksum = _checksum(final) if _has_random_events(stepper) and not final.equal(x0) else None
    if new_values or checksum is not None:
        model, shuffled = weakref.ref(stepper.model), Field.SHUFFLE in driver.drawn
        span = driver.grid.t0, driver.grid.t1
        _runs.append(_Run(_noise(driver), span, start, end, new_values, model, shuffled, checksum))


def _warn_of_continuation(stepper: Stepper, driver: Driver, x0: Tensor, probe: Probe) -> None:
    """Warn if ``x0`` is the end of an earlier run, and its noise is about to be used again."""
    if not isinstance(driver, BrownianDriver) or driver.path.numbering.step:
        return
    noise = _noise(driver)
    runs = [run for run in tuple(_runs) if run.noise == noise]
    if not runs or not _torch.is_ordinary(x0):
        return
    sample = _sample(x0)
    values = _values(sample)
    t0, seed = driver.grid.t0, driver.path.seed

    def is_noisy(run: _Run) -> bool:
        if run.shuffled or (run.checksum is not None and _has_random_events(stepper)):
            return True
        return _has_noise(probe.model, probe) and _has_noise(run.model(), probe)

    advice = (
        "this call repeats the noise that moved the particles there, and their law will be wrong. "
        "Pass the earlier Solution in place of x0 to go on with the noise that follows, or pass "
        "another seed or seed=None."
    )
    if any(run.leads_to(x0, sample, values, t0) and is_noisy(run) for run in runs):
        warn_caller(f"x0 continues an earlier run with the same seed ({seed}), so {advice}")
    elif any(run.may_lead_to(sample, values, t0, probe.model) and is_noisy(run) for run in runs):
        warn_caller(
            f"This call starts at t0 = {t0:g}, which the same model has reached before with the "
            f"same seed ({seed}). With new particles nothing is wrong. But if x0 continues an "
            f"earlier run, {advice}"
        )


def _watch_training(stepper: Stepper, results: Iterable[Tensor | None]) -> None:
    """Record the parameters' versions when a run on the default seed is differentiated."""
    tensors = [x for x in results if isinstance(x, Tensor)]
    nodes = [x.grad_fn for x in tensors if x.grad_fn and _torch.is_ordinary(x)]
    if not nodes or not (trained := _trained(stepper)):
        return
    key, version = tuple(map(id, trained)), tuple(map(_torch.version, trained))
    if key not in _training:
        _training.clear()
    training = _training.setdefault(key, _Training())
    if not training.reported:
        for node in nodes:
            node.register_prehook(lambda gradients: training.versions.add(version))


def _warn_of_training(stepper: Stepper, probe: Probe) -> None:
    """Warn once if a call on the default seed is part of a training loop."""
    training = _training.get(tuple(map(id, _trained(stepper)))) if _training else None
    if training is None or training.reported or len(training.versions) < _UPDATES:
        return
    training.reported = True
    if _has_random_events(stepper) or _has_noise(probe.model, probe):
        warn_caller(
            f"The model's parameters have been updated {_UPDATES} times, and every call has used "
            "the default seed, so the model is being fitted to one sample of the noise. Pass "
            "seed=None for new noise in each call, or seed=0 to keep the same noise on purpose."
        )


def _trained(stepper: Stepper) -> list[Tensor]:
    return [weight for weight in stepper.parameters() if weight.requires_grad]


def _noise(driver: BrownianDriver) -> tuple[int, int]:
    return driver.path.seed, driver.path.numbering.replica


def _sample(x: Tensor) -> np.ndarray:
    """A few coordinates of a few particles, in float32 so that a change of dtype keeps them."""
    with _torch.plain_tensors():
        rows = x.detach().reshape(-1, x.shape[-1])
        few = rows[:: -(-len(rows) // _ROWS), :: -(-x.shape[-1] // _COLUMNS)]
        return few.to("cpu", torch.float32, copy=True).numpy()


def _checksum(x: Tensor) -> float:
    """A sum that is weighted by position, of values in float32 as those of a sample are."""
    with _torch.plain_tensors():
        values = x.detach().flatten().float().double()
        return float((values * quasi_random(values)).sum())


def _values(sample: np.ndarray) -> set[float]:
    return set(sample.ravel().tolist())


def _is_round(value: float) -> bool:
    """Whether a person could have typed this float32 number, which noise hardly ever gives."""
    return bool(np.float32(f"{value:.4g}") == value)


def _has_random_events(stepper: Stepper) -> bool:
    return any(isinstance(each, Event) and each.is_random for each in stepper.modules())


def _has_noise(model: McKeanVlasovSDE | None, probe: Probe) -> bool:
    """False for a model whose diffusion is zero on the probe, as that of an ODE is."""
    if model is None:
        return True
    try:
        with restoring_state(model):
            values = [diffusion_at(model, t, probe.x, ProbeMeasure(probe.x)) for t in probe.times]
        parts = [part for value in values for part in (value.own, value.common)]
        return any(_torch.unwrapped(part).any() for part in parts if part is not None)
    except Exception:  # The model of an earlier run need not accept this run's particles or times.
        return True
