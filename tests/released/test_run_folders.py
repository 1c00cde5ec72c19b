"""Run folders that a release wrote resume, are read and run again."""

import json
import shutil
from pathlib import Path

import feature_cases as features
import numpy as np
import pytest
import released_cases as cases
import torch
from released_checks import assert_same

COMMANDS = cases.COMMANDS | features.COMMANDS
each_run = pytest.mark.parametrize("name", COMMANDS)


@pytest.fixture
def folders(name, released, released_features, tmp_path, monkeypatch):
    """Copies of the interrupted and the finished run, in the working directory."""
    monkeypatch.chdir(tmp_path)
    Path("particles.csv").write_text(cases.PARTICLE_FILE)
    release = released if name in cases.COMMANDS else released_features
    return [
        shutil.copytree(release / "run-folders" / f"{name}-{ending}", tmp_path / ending)
        for ending in ("interrupted", "finished")
    ]


def assert_same_findings(folder, stored):
    found, expected = (json.loads((each / "result.json").read_text()) for each in (folder, stored))
    assert found["status"] == expected["status"] == "completed"
    if expected["settings"]["experiment"] == "mlmc":
        # The bias is now extrapolated in a better way, and the error includes it.
        del expected["metrics"]["bias"], expected["metrics"]["error"]
    assert_same(found["metrics"], expected["metrics"], expected["settings"]["dtype"] == "float32")
    for file in stored.glob("*.npy"):
        assert_same(*(torch.from_numpy(np.load(each / file.name)) for each in (folder, stored)))


@each_run
def test_an_interrupted_run_resumes(name, folders):
    interrupted, finished = folders
    done, total = (cases.progress(torch.load(each / "checkpoint.pt")) for each in folders)
    with cases.watching_writes() as writes:
        assert cases.command(*COMMANDS[name].split(), "resume=interrupted") == 0
    assert 0 < done < writes[0] and writes[-1] == total
    assert_same_findings(interrupted, finished)


@each_run
def test_a_finished_run_is_read_and_left_alone(name, folders, capsys):
    _, finished = folders
    before = {file: file.read_bytes() for file in finished.iterdir()}
    assert cases.command(*COMMANDS[name].split(), "resume=finished") == 0
    assert "completed" in capsys.readouterr().out
    assert {file: file.read_bytes() for file in finished.iterdir()} == before


@each_run
def test_a_stored_configuration_runs_again(folders):
    _, finished = folders
    assert cases.command("--config-path", str(finished), "hydra.run.dir=again") == 0
    assert_same_findings(Path("again"), finished)
