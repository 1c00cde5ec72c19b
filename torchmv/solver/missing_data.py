"""Tracing the failure of a run back to a missing value in a `Series`."""

import contextlib

import torch

from torchmv.checks.particles import non_finite
from torchmv.errors import DivergenceError
from torchmv.series import Readings, Row, noting
from torchmv.snapshot import restoring_state
from torchmv.solver.backends.carrying import carrying
from torchmv.solver.backends.eager import Eager
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem

# Finding the culprit among the missing values of one step takes a step for each of them.
_MAX_SUSPECTS = 8


def name_missing_data(
    error: BaseException | None, problem: Problem, finite: State, max_steps: int
) -> None:
    """Reword ``error`` if a missing value has caused it within ``max_steps`` after ``finite``.

    A model may well handle NaN, and diverge for another reason. So a series is blamed only if the
    step that fails succeeds with a finite value in the place of the missing one.
    """
    # Only a divergence is sure to be raised by all processes, which must repeat the steps together.
    expected = (DivergenceError,) if problem.sharded else (DivergenceError, ValueError)
    if not isinstance(error, expected):
        return
    stop = error.step if isinstance(error, DivergenceError) else finite.step + max_steps
    with torch.no_grad(), contextlib.suppress(Exception), restoring_state(problem.stepper):
        state = finite
        while state.step < min(stop, state.grid.steps):
            readings = Readings()
            after = _step(problem, state, readings)
            if not problem.shards.processes.reduce_counts(int(readings.incomplete))[0]:
                return
            if not isinstance(after, State):
                is_same = isinstance(error, DivergenceError) or str(after) == str(error)
                if is_same and (rows := _culprits(problem, state, list(readings.missing))):
                    error.args = (_message(problem, state, rows),)
                return
            state = after


def _culprits(problem: Problem, state: State, suspects: list[Row]) -> list[Row]:
    """Those of the ``suspects`` that make the step from ``state`` fail."""

    def succeeds(filled: list[Row]) -> bool:
        with restoring_state(problem.stepper):
            return isinstance(_step(problem, state, Readings(set(filled))), State)

    if not succeeds(suspects):
        return []
    culprits = suspects
    # The processes of a sharded run may have different suspects, but must take the same steps.
    for suspect in [] if problem.sharded else suspects[:_MAX_SUSPECTS]:
        others = [each for each in culprits if each != suspect]
        if others and succeeds(others):
            culprits = others
    return culprits


def _step(problem: Problem, state: State, readings: Readings) -> State | Exception | None:
    """The state after an eager step, or the step's error, or None if the state is not finite."""
    try:
        with noting(readings):
            after = carrying(Eager(problem), problem).advance(state, state.step + 1)
    except (DivergenceError, ValueError) as error:
        return error
    count = non_finite(after.x) + (0 if after.shared is None else non_finite(after.shared))
    return None if problem.shards.processes.reduce_counts(count)[0] else after


def _message(problem: Problem, state: State, rows: list[Row]) -> str:
    names = {module: name for name, module in problem.stepper.named_modules()}
    places = []
    for series, row in rows[:3]:
        title = f"the Series {names[series]}" if series in names else f"a {series!r}"
        value = "NaN" if series.values[row].isnan().any() else "infinity"
        places.append(f"{title} holds {value} in row {row} (time {series.times[row].item():.12g})")
    return (
        f"Step {state.step + 1}, from t = {state.t:.12g}, reads a missing value that reaches the "
        f"particles: {' and '.join(places)}. Rows count from 0. Fill the value in, or leave its "
        "row out. A mask, such as np.ma.masked_invalid(values), bridges a gap between two values."
    )
