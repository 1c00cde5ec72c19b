"""The command works when installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


def call(*arguments, **options):
    done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def source(tmp_path):
    """A copy of what a build needs, so that nothing can fall back on the checkout."""
    source = tmp_path / "source"
    for name in ("torchmv", "conf"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    return source


def wheel(source):
    # By way of the source archive, as an index would serve it.
    call(sys.executable, "-m", "build", "--no-isolation", source)
    (path,) = source.glob("dist/*.whl")
    with zipfile.ZipFile(path) as archive:
        assert "torchmv/py.typed" in archive.namelist()
    return path


def git_url(source):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message", "test"]):
        call("git", *identity, *arguments, cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("distribute", [wheel, git_url])
def test_the_installed_command_runs_from_an_unrelated_folder(tmp_path, source, distribute):
    site, folder = tmp_path / "site", tmp_path / "unrelated"
    offline = ("--no-deps", "--no-index", "--no-build-isolation")
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, distribute(source))
    shutil.rmtree(source)

    def options(conf):
        return {path.relative_to(conf) for path in conf.rglob("*.yaml")}

    assert options(site / "torchmv" / "conf") == options(ROOT / "conf")
    assert not (site / "conf").exists()
    # An option that only the installed copy has proves which copy ran.
    models = site / "torchmv" / "conf" / "model"
    shutil.copy(models / "example3.yaml", models / "installed.yaml")
    folder.mkdir()
    arguments = ("model=installed", "particles=4", "steps=4", "compile=true")
    call(site / "bin" / "torchmv", *arguments, cwd=folder, env={**os.environ, "PYTHONPATH": site})
    (result,) = folder.glob("runs/*/result.json")
    assert json.loads(result.read_text())["metrics"]["compiled"]
    for name in ("machine.c", "operations.h"):
        assert (site / "torchmv" / "native" / name).is_file()


def test_the_pins_satisfy_the_declared_dependencies():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = (ROOT / "requirements.txt").read_text().splitlines()
    pins = dict(line.split("==") for line in lines if not line.startswith("#"))
    declared = [*project["dependencies"]]
    for extra in ("dev", "docs", "ot", "joblib", "submitit", "optuna"):
        declared += project["optional-dependencies"][extra]
    for requirement in map(Requirement, declared):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier
