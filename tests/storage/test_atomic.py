"""Replacing a file that a reader holds, which Windows refuses."""

from pathlib import Path

import pytest
import torch

import torchmv as mv
from torchmv.storage import atomic


@pytest.fixture
def reader(monkeypatch):
    """Gives a list of the names to refuse, each for one try."""
    held, replace = [], Path.replace

    def refusing(source, target):
        if target.name in held and target.exists():
            held.remove(target.name)
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(atomic, "_WAITS", (0.0, 0.0))
    return held


def write(path, content):
    with atomic.replacing(path) as file:
        file.write(content)
    return {each.name: each.read_bytes() for each in path.parent.iterdir()}


def test_a_brief_reader_is_waited_for_and_a_lasting_one_loses_nothing(reader, tmp_path):
    path = tmp_path / "moments.csv"
    write(path, b"1")
    reader += [path.name] * 2
    assert write(path, b"2") == {path.name: b"2"}
    reader += [path.name] * 3
    with pytest.warns(RuntimeWarning, match="open in another program"):
        assert write(path, b"3") == {path.name: b"2", "moments.csv.new": b"3"}
    assert write(path, b"4") == {path.name: b"4"}


def test_a_run_outlasts_a_reader_of_its_checkpoint(reader, tmp_path):
    reader += ["run.pt"] * 3
    stepper, checkpoint = (
        mv.Euler(mv.models.Example2()),
        mv.Checkpoint(tmp_path / "run.pt", every=2),
    )
    with pytest.warns(RuntimeWarning, match="open in another program"):
        final = mv.solve(stepper, torch.ones(3, 1), t1=0.1, steps=4, checkpoint=checkpoint).final
    assert torch.equal(torch.load(checkpoint.path)["parts"]["x"], final)
