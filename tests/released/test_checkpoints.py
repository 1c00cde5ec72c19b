"""Checkpoints that the release wrote resume where they stopped."""

import shutil
from pathlib import Path

import pytest
import released_cases as cases
import torch
from released_checks import assert_same, needs_same_byte_code, resume

pytestmark = pytest.mark.filterwarnings("ignore:Taming.* removes")

SOLVES = [
    pytest.param(name, marks=[needs_same_byte_code] if case.own_code else [])
    for name, case in cases.SOLVES.items()
]


@pytest.fixture(scope="module")
def results(released):
    return torch.load(released / "checkpoints" / "results.pt")


def assert_resumes(case, file, result, tmp_path):
    resumed = resume(case, shutil.copy(file, tmp_path))
    assert_same(cases.outputs(resumed), result)

    states = {}

    def keep(step, t, x):
        states[step] = x.clone()

    with torch.no_grad():
        whole = case.solve(callback=keep)
    assert_same(cases.outputs(whole), result)
    # On another CPU the steps before the checkpoint may round differently.
    if torch.equal(states[cases.STOP], torch.load(file)["parts"]["x"]):
        assert torch.equal(resumed.final, whole.final)


@pytest.mark.parametrize("name", SOLVES)
def test_a_run_resumes(name, released, results, tmp_path):
    file = released / "checkpoints" / f"{name}.pt"
    assert_resumes(cases.SOLVES[name], file, results[name], tmp_path)


@needs_same_byte_code
def test_a_model_with_state_resumes(tmp_path):
    folder = Path(__file__).parent / "model-with-state"
    result = torch.load(folder / "result.pt")
    assert_resumes(cases.MODEL_WITH_STATE, folder / "checkpoint.pt", result, tmp_path)


@pytest.mark.parametrize(
    ("stored", "other"),
    [
        ("euler", "tamed-euler"),
        ("tamed-milstein", "milstein-no-lions"),
        ("split-step", "split-step-milstein"),
        ("split-step-milstein", "split-step-no-lions"),
        ("adaptive-milstein", "adaptive-milstein-no-lions"),
        ("box", "nested"),
        ("finer-path", "wiktorsson"),
        ("split-path", "later-replicas"),
        ("Example1-floats", "Example2-floats"),
    ],
)
def test_another_run_is_still_refused(stored, other, released, tmp_path):
    path = shutil.copy(released / "checkpoints" / f"{stored}.pt", tmp_path)
    with pytest.raises(ValueError, match="different settings"):
        cases.SOLVES[other].solve(checkpoint=path)


@pytest.mark.parametrize("name", cases.STUDIES)
def test_a_study_computes_only_its_missing_parts(name, released, results, tmp_path):
    files = [released / "checkpoints" / f"{name}-{end}.pt" for end in ("interrupted", "finished")]
    done, total = (cases.progress(torch.load(file)) for file in files)
    assert 0 < done < total
    for file, first_write in zip(files, ([done + 1], []), strict=True):
        with cases.watching_writes() as writes:
            result = cases.STUDIES[name](checkpoint=shutil.copy(file, tmp_path))
        assert writes[:1] == first_write
        assert_same(result.table(), results[name])
