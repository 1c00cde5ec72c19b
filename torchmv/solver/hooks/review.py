"""Examining some states of a run for errors that its scheme would make silently."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch

from torchmv import _torch
from torchmv.coefficients.values import as_time, diffusion_at, drift_at
from torchmv.derivatives.roots import values_only
from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.measure import kernel_review
from torchmv.measure.surroundings import Surroundings, within
from torchmv.noise.brownian import BrownianDriver
from torchmv.noise.fields import Field
from torchmv.schemes.adaptive import AdaptiveEuler
from torchmv.schemes.domain_checks import constraints
from torchmv.schemes.domains import Box, Positive
from torchmv.schemes.euler import Euler
from torchmv.schemes.implicit import Implicit
from torchmv.schemes.milstein import Milstein
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.solver.accuracy.adaptivity import AdaptivityCheck
from torchmv.solver.accuracy.areas import AreaCheck, time_unit_warning
from torchmv.solver.accuracy.sample import Sample, gathered, measure
from torchmv.solver.accuracy.stiffness import LagCheck, WallCheck
from torchmv.solver.accuracy.taming import TamingCheck
from torchmv.solver.hooks.schedule import Schedule, Scheduled
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem

# The fewest steps between two reviews, and the most reviews after the first.
_FEWEST_STEPS, _MOST_REVIEWS = 64, 16
_coarse_on_purpose: ContextVar[bool] = ContextVar("studying", default=False)


@contextlib.contextmanager
def coarse_on_purpose() -> Iterator[None]:
    """Leave the step size unchecked in the block, for a study of the error of coarse steps."""
    token = _coarse_on_purpose.set(True)
    try:
        yield
    finally:
        _coarse_on_purpose.reset(token)


class Review(Scheduled):
    """Examines the first state, the last, and one every so many steps. It changes no number.

    Each kind of warning is given at most once. In a sharded run all processes gather the state,
    and rank 0 examines it alone, so a model that fails there cannot leave the others waiting.

    Args:
        hurried: whether the user has asked for compiled steps. A review takes as long as thousands
            of those in a small system, so there are fewer reviews then.

    Attributes:
        period: a power of two, or None if at most the first and the last state are examined.
    """

    def __init__(self, schedule: Schedule, problem: Problem, hurried: bool) -> None:
        super().__init__(schedule)
        stepper, driver = problem.stepper, problem.driver
        self.stepper, self.driver, self.shards = stepper, driver, problem.shards
        self._carried = problem.carried
        self.taming: TamingCheck | None = None
        self.areas: AreaCheck | None = None
        self.adaptivity: AdaptivityCheck | None = None
        self.stiffness: LagCheck | WallCheck | None = None
        self.period: int | None = None
        # The grids of `bins` review themselves, but only in a step that is not recorded.
        self._has_bins = problem.probe.has_bins and self.shards.processes.group is None
        self._coarse_grids: list[str] = []
        checks_steps = not _coarse_on_purpose.get()
        for scheme in stepper.modules():
            if not isinstance(scheme, Stepper) or scheme.model is not stepper.model:
                continue
            if self.taming is None and TamingCheck.applies_to(scheme) and checks_steps:
                self.taming = TamingCheck(scheme, driver.grid)
            if isinstance(scheme, AdaptiveEuler) and checks_steps:
                self.adaptivity = AdaptivityCheck(scheme)
            if self.stiffness is None and checks_steps:
                self.stiffness = _stiffness_check(scheme, problem)
            lions = scheme.differentiates and getattr(scheme, "lions", True)
            uneven = lions and scheme.check_findings(problem.probe.times[0], problem.x0).uneven
            if uneven and isinstance(driver, BrownianDriver):
                areas = AreaCheck(scheme, driver)
                self.areas = areas if areas.at_risk else self.areas
        # Walls and bins occur in runs whose steps take microseconds, so they get no period. A
        # later call on the same model, particles and steps does not check the wall again.
        self._loops = problem.loops
        self._wall_key = WallCheck, driver.grid.steps
        self._probe = problem.probe
        if isinstance(self.stiffness, WallCheck) and self._loops.get(self._wall_key) is self._probe:
            self.stiffness = None
        if self.taming or self.areas or self.adaptivity or isinstance(self.stiffness, LagCheck):
            fewest = max(_FEWEST_STEPS, schedule.interval // 2) if hurried else _FEWEST_STEPS
            steps = max(fewest, driver.grid.steps // _MOST_REVIEWS)
            self.period = 1 << (steps - 1).bit_length()
            schedule.periods.append(self.period)
        self._fewest: float | None = None

    def begin(self, state: State) -> None:
        # Examine the first state later, once the steps have shown which areas they use.
        self._waiting = [state]

    def __call__(self, state: State) -> None:
        self._review(state)
        # Only at the end are the worst state and the areas that the steps have drawn known.
        if state.last and _torch.has_values(state.x) and self.shards.processes.rank == 0:
            for warning in filter(None, self._final_warnings()):
                warn_caller(warning, AccuracyWarning)

    def _final_warnings(self) -> Iterator[str | None]:
        if self.adaptivity is not None:
            yield self.adaptivity.warning()
        if isinstance(self.driver, BrownianDriver) and (warning := time_unit_warning(self.driver)):
            yield warning
        elif self.areas is not None and self._fewest is not None:
            yield self.areas.message(self._fewest)

    def _review(self, state: State) -> None:
        due, self._waiting = self._waiting, []
        if not (self.period or self.stiffness or self._has_bins):
            return
        if state.last or (self.period and state.step % self.period == 0):
            due.append(state)
        if not due or not _torch.has_values(state.x):
            return
        states = [each.at(each.step, gathered(self.shards, each.x.detach())) for each in due]
        if self.shards.processes.rank != 0:
            return
        warning = None
        # A run must not fail for a state at which its steps never evaluate the model.
        with contextlib.suppress(Exception):
            warning = self._examine(states)
        if warning is not None:
            self.taming = None
            self.stiffness = None
            warn_caller(warning, AccuracyWarning)
        if state.last and isinstance(self.stiffness, WallCheck):
            self._loops[self._wall_key] = self._probe
        if self._coarse_grids:
            kernel_review.current().warn_once("bins", self._coarse_grids[0], AccuracyWarning)

    def _examine(self, states: list[State]) -> str | None:
        """Note what the other warnings need, and return the first one about the step size."""
        grid, taming, warning = self.driver.grid, self.taming, None
        areas = self.areas if self.driver.drawn & {Field.LEGENDRE, Field.DENSE} else None
        if not (taming or areas or self.adaptivity or self.stiffness or self._has_bins):
            return None
        with restoring_state(self.stepper) as before:
            undo = before.restore
            for state in states:
                if _torch.unwrapped(state.x).ndim > state.x.ndim:  # Skip a state inside vmap.
                    continue
                # No step starts at the final time, so the model need not be defined there.
                step = min(state.step, grid.steps - 1)
                whole = Sample(as_time(grid.time(step), state.x), state.x)
                with within(self._surroundings(state)):
                    if taming is not None and warning is None:
                        taming.dt = grid.length(step)
                        with values_only():
                            warning = _taming_warning(taming, whole, undo)
                    if self.stiffness is not None and warning is None:
                        with values_only():
                            dt = grid.length(step)
                            warning = _stiffness_warning(self.stiffness, whole, dt, undo)
                    if self._has_bins:
                        self._coarse_grids += _coarse_grids(self.stepper, whole)
                    if areas is not None and (few := _too_few(areas, whole, undo)) is not None:
                        self._fewest = min(few, self._fewest or few)
                    if self.adaptivity is not None:
                        with values_only():
                            self.adaptivity.note(whole, grid.length(step), undo)
        return warning

    def _surroundings(self, state: State) -> Surroundings:
        if self.shards.processes.group is None:
            return self._carried.surroundings(state)
        return Surroundings(state.t, state.shared, self._carried.delay)  # The past is not gathered.


def _stiffness_check(scheme: Stepper, problem: Problem) -> LagCheck | WallCheck | None:
    if isinstance(scheme, Implicit):
        return LagCheck(scheme, problem.driver.grid.t1 - problem.driver.grid.t0)
    if type(scheme) not in (Euler, Milstein) or scheme.taming is not None:
        return None
    walls = [each for each in constraints(problem.stepper) if isinstance(each, Box | Positive)]
    return WallCheck(scheme, walls[0]) if walls else None


def _stiffness_warning(
    check: LagCheck | WallCheck, whole: Sample, dt: float, undo: Callable[[], None]
) -> str | None:
    """Check a small sample first, and confirm on all particles."""
    warning = None
    for sample in dict.fromkeys([whole.smaller(extremes=False), whole]):
        # A model may have parameters for each particle.
        with contextlib.suppress(Exception), torch.no_grad():
            warning = None
            if (warning := check.warning(sample, dt, undo)) is None:
                break
    return warning


def _coarse_grids(stepper: Stepper, whole: Sample) -> list[str]:
    """Evaluate the model, and return what its calls with ``bins`` say about their grids."""
    mu = measure(whole.atoms)
    with contextlib.suppress(Exception), values_only(), torch.no_grad():
        drift_at(stepper.model, whole.t, whole.atoms, mu)
        diffusion_at(stepper.model, whole.t, whole.atoms, mu)
    return [message for grid in mu.interactions.grids if (message := grid.coarseness())]


def _taming_warning(check: TamingCheck, whole: Sample, undo: Callable[[], None]) -> str | None:
    """Check a small sample first. It overweights outliers, so confirm on all particles."""
    if (few := whole.smaller(extremes=True)) is not whole:
        with contextlib.suppress(Exception):  # A model may have parameters for each particle.
            if check.warning(few, undo) is None:
                return None
        undo()
    with contextlib.suppress(Exception):
        return check.warning(whole, undo)
    return None


def _too_few(check: AreaCheck, whole: Sample, undo: Callable[[], None]) -> float | None:
    for sample in dict.fromkeys([whole.smaller(extremes=False), whole]):
        with contextlib.suppress(Exception):  # A model may have parameters for each particle.
            return check.too_few(sample, undo)
    return None
