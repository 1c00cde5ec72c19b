"""Labels that YAML or Hydra would read as numbers or truth values."""

import sys

import pytest
import yaml

SMALL = "particles=4 steps=2 scheme=euler"
LABELS = ["1e3", "007", "1.10", "2024_01", "no", "on", "true", "12", "0x10"]
MODELS = """
from pathlib import Path

from own_models import Decay


class Named(Decay):
    def __init__(self, label: str = "", data: Path | None = None, rate: float | str = 1, tag="a"):
        super().__init__(rate)
        Path("received.txt").write_text(repr([label, data, rate, tag]))
"""


@pytest.fixture
def named(project):
    """Writes the model's file, and returns what its constructor received last."""
    (project / "named_models.py").write_text(MODELS)

    def write(text=""):
        (project / "conf/model/named.yaml").write_text(f"_target_: named_models.Named\n{text}")
        return lambda: (project / "received.txt").read_text()

    yield write
    sys.modules.pop("named_models", None)


def saved(run):
    assert run.code == 0, run.err
    return yaml.safe_load((run.folder / "config.yaml").read_text())


def test_coordinates_keep_their_spelling_on_the_command_line_and_in_a_file(command, project):
    names = [*LABELS, "1.1", "1000.0"]
    listed = ",".join(names)
    (project / "conf/model/wide.yaml").write_text(
        f"# @package _global_\nmodel: {{_target_: own_models.Decay}}\ncoordinates: [{listed}]\n"
    )
    for choice in (f"model=decay coordinates=[{listed}]", "model=wide"):
        run = command(f"{choice} dim={len(names)} {SMALL}")
        assert saved(run)["coordinates"] == names
        assert "mean/1.10" in run.result["metrics"]


@pytest.mark.parametrize("label", ["1e3", "007", "1.10", "no"])
def test_text_arguments_stay_text_and_numbers_stay_numbers(command, named, label):
    received = named(f"label: {label}\ndata: {label}\nrate: 1.50\n")
    run = command(f"model=named {SMALL}")
    assert received() == repr([label, label, 1.5, "a"])
    assert command(f"--config-path {run.folder}").code == 0
    assert received() == repr([label, label, 1.5, "a"])


def test_an_override_and_an_interpolation_are_followed(command, named):
    received = named("label: 1.1\ndata: ${_name}\n")
    assert command(f"model=named model.label=1.10 +_name=2024_01 {SMALL}").code == 0
    assert received() == repr(["1.10", "2024_01", 1, "a"])


def test_a_sweep_keeps_its_labels(command, named):
    named("label: x\n")
    run = command(f"-m model=named model.label=1e3,1.10 +_batch=2024_01 {SMALL}")
    settings = [job.result["settings"] for job in run.jobs]
    assert [each["model.label"] for each in settings] == ["1e3", "1.10"]
    assert {each["_batch"] for each in settings} == {"2024_01"}


def test_a_label_that_cannot_be_traced_is_refused_with_the_fix(command, named):
    named("label: x\n")
    run = command(f"-m model=named model.label=1.1,1.10 {SMALL}")
    assert all("""quote it, as in "model.label='""" in job.result["cause"] for job in run.jobs)


def test_a_value_that_may_be_a_label_or_a_number_gets_a_note(command, named):
    received = named("tag: 007\nlabel: run_${_version}\n")
    run = command(f"model=named +_version=1.10 {SMALL}")
    assert received() == repr(["run_1.1", None, 1, 7])
    assert """quote it: "model.tag='007'\"""" in run.out
    assert """quote it: "_version='1.10'\"""" in run.out


def test_files_and_columns(command, project):
    (project / "1.10").write_text("name,1.1,1.10,01,no\na,1,2,3,4\nb,5,6,7,8\n")
    (project / "conf/initial").mkdir()
    (project / "conf/initial/table.yaml").write_text(
        "_target_: torchmv.experiments.initial_file.ParticleFile\n"
        "path: 1.10\nheader: yes\ncolumns: [no, 01, 1.10, 1]\n"
    )
    still = "model=decay model.rate=0 steps=1 scheme=euler"
    assert command(f"{still} initial=table").particles.tolist() == [[4, 3, 2, 1], [8, 7, 6, 5]]
    typed = "initial=file initial.path=1.10 initial.header=true initial.columns=1.10"
    assert command(f"{still} {typed}").particles.tolist() == [[2], [6]]


def test_folders_options_and_observables(command, project):
    (project / "conf/model/1.10.yaml").write_text(
        "# @package _global_\nmodel: {_target_: own_models.Decay}\nobservables:\n"
        "  007: {_target_: own_models.moment}\n  no: {_target_: own_models.clock}\n"
    )
    assert command(f"model=1.10 hydra.run.dir=2024_01 {SMALL}").code == 0
    config = yaml.safe_load((project / "2024_01/config.yaml").read_text())
    assert list(config["observables"]) == ["007", "no"]
    assert command(f"-m model=1.10,decay hydra.sweep.dir=1e3 {SMALL}").code == 0
    assert (project / "1e3/0_1.10_euler/result.json").is_file()
