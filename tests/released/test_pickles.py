"""Objects and state dicts that the release saved load and work."""

import pickle
import shutil

import pytest
import released_cases as cases
import torch
from released_checks import assert_same, needs_same_byte_code, resume

import torchmv as mv

pytestmark = pytest.mark.filterwarnings("ignore:Taming.* removes")
each_format = pytest.mark.parametrize("suffix", ["pickle", "pt"])


@pytest.fixture(scope="module")
def load(released):
    def load(name, suffix):
        file = released / "pickles" / f"{name}.{suffix}"
        if suffix == "pickle":
            return pickle.loads(file.read_bytes())
        return torch.load(file, weights_only=False)

    return load


@pytest.fixture(scope="module")
def results(load):
    return load("results", "pt")


@pytest.fixture(scope="module")
def solutions(released):
    return torch.load(released / "checkpoints" / "results.pt")


@each_format
@pytest.mark.parametrize("age", ["fresh", "used"])
@pytest.mark.parametrize("name", cases.STEPPERS)
def test_a_stepper_takes_the_stored_step(name, age, suffix, load, results):
    case, stepper = cases.STEPPERS[name], load(f"{name}-{age}", suffix)
    assert type(stepper) is type(case.stepper())
    assert_same(case.step(stepper), results[name])


@pytest.mark.parametrize("name", cases.STEPPERS)
def test_a_stepper_shares_checkpoints_with_a_new_one(name, load, solutions, tmp_path):
    case, first, second = cases.STEPPERS[name], tmp_path / "first.pt", tmp_path / "second.pt"
    case.interrupt(first, load(f"{name}-used", "pt"))
    case.interrupt(second)
    by_new = resume(case, first).final
    assert torch.equal(resume(case, second, load(f"{name}-fresh", "pickle")).final, by_new)
    assert_same(by_new, solutions[name]["final"])


@pytest.mark.parametrize(
    "name", ["tamed-milstein", pytest.param("own-stepper", marks=needs_same_byte_code)]
)
def test_a_stepper_resumes_a_checkpoint_of_the_release(name, load, released, solutions, tmp_path):
    path = shutil.copy(released / "checkpoints" / f"{name}.pt", tmp_path)
    solution = resume(cases.STEPPERS[name], path, load(f"{name}-used", "pickle"))
    assert_same(solution.final, solutions[name]["final"])


@pytest.mark.parametrize("name", cases.SHIPPED_MODELS)
def test_a_model_resumes_a_checkpoint_of_the_release(name, load, released, solutions, tmp_path):
    case = cases.SHIPPED_MODELS[name]
    for suffix in ("pickle", "pt"):
        model = load(name, suffix)
        assert dict(model.named_parameters()).keys() == {
            key for key, _ in case.stepper().model.named_parameters()
        }
        path = shutil.copy(released / "checkpoints" / f"{name}.pt", tmp_path)
        solution = resume(case, path, mv.Euler(model, mv.Taming()))
        assert_same(solution.final, solutions[name]["final"])


@pytest.mark.parametrize("kind", cases.KINDS)
@pytest.mark.parametrize("name", cases.MODELS)
def test_a_state_dict_loads_strictly(name, kind, load):
    """What the state dict holds is replaced, and what it never held keeps its value."""
    stored = load(f"{name}-{kind}-state-dict", "pt")
    stepper = mv.Euler(cases.model(name, kind, scale=0.5), mv.Taming())
    stepper.load_state_dict(stored, strict=True)
    for key in cases.MODELS[name][1].split():
        expected = cases.model(name, kind, scale=0.75 if f"model.{key}" in stored else 0.5)
        assert getattr(stepper.model, key) == getattr(expected, key)


@each_format
@pytest.mark.parametrize("name", cases.OBJECTS)
def test_an_object_works(name, suffix, load, results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, use = cases.OBJECTS[name]
    assert_same(use(load(name, suffix)), results[name])


def test_a_solution_loads_with_weights_only(released, results):
    with torch.serialization.safe_globals([mv.Solution]):
        solution = torch.load(released / "pickles" / "Solution.pt", weights_only=True)
    assert isinstance(solution, mv.Solution)
    assert_same(cases.outputs(solution), results["Solution"][0])
