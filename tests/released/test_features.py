"""What the release c8a9437 stored with events, delay and its other new features still serves."""

import shutil
from pathlib import Path

import feature_cases as features
import pytest
import torch
from released_checks import assert_same, needs_same_byte_code, resume

# The release neither stored this force's memory, nor kept its trial evaluations out of it.
FORGOTTEN = "force-with-state"
SOLVES = [
    pytest.param(name, marks=[needs_same_byte_code] if case.own_code else [])
    for name, case in features.SOLVES.items()
    if name != FORGOTTEN
]


@pytest.fixture(scope="module")
def results(released_features):
    return torch.load(released_features / "checkpoints" / "results.pt")


@pytest.mark.filterwarnings("error:.*(checkpoint|resumed)")
@pytest.mark.parametrize("name", SOLVES)
def test_a_run_resumes(name, released_features, results, tmp_path):
    file = shutil.copy(released_features / "checkpoints" / f"{name}.pt", tmp_path)
    assert_same(features.outputs(resume(features.SOLVES[name], file)), results[name])


@needs_same_byte_code
def test_a_state_that_the_release_left_out_gives_a_warning(released_features, tmp_path):
    file = shutil.copy(released_features / "checkpoints" / f"{FORGOTTEN}.pt", tmp_path)
    with pytest.warns(RuntimeWarning, match="changes BAOAB.model.memory.calls.*earlier release"):
        resume(features.SOLVES[FORGOTTEN], file)


@pytest.mark.parametrize("name", [name for name in features.SOLVES if name != FORGOTTEN])
def test_a_seed_gives_the_stored_run(name, results):
    assert_same(features.outputs(features.SOLVES[name].solve()), results[name])


@pytest.mark.parametrize("name", features.STEPPERS)
def test_a_pickled_stepper_gives_the_stored_run(name, released_features, results):
    stepper = torch.load(released_features / "pickles" / f"{name}.pt", weights_only=False)
    assert_same(features.outputs(features.SOLVES[name].solve(stepper)), results[name])


@pytest.mark.parametrize("name", features.CONTINUED)
def test_a_pickled_solution_is_continued(name, released_features):
    folder = released_features / "pickles"
    solution = torch.load(folder / f"{name}-solution.pt", weights_only=False)
    assert_same(features.continued(name, solution), torch.load(folder / "results.pt")[name])


@pytest.mark.parametrize(("name", "steps", "resolution"), features.STREAMS)
def test_the_events_draw_the_stored_numbers(name, steps, resolution):
    stored = torch.load(Path(__file__).parent / "c8a9437" / "streams.pt")
    assert_same(features.stream(name, steps, resolution), stored[name, steps, resolution])
