"""Run the command, run the tests or build the site from a clone, on any platform.

    python scripts/tasks.py run [OVERRIDES]       # the torchmv command
    python scripts/tasks.py test [--quick] [...]  # the tests; further arguments go to pytest
    python scripts/tasks.py docs [--serve] [...]  # the site; further arguments go to MkDocs
    python scripts/tasks.py install               # only what the others do first

Each first makes sure that .venv holds the pinned packages and this checkout.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST = (3, 11)
# These take about a minute.
QUICK = (
    "tests/schemes/test_contract.py",
    "tests/models/test_contract.py",
    "tests/test_docstrings.py",
    "tests/released",
    "tests/solver/test_solve.py",
    "tests/solver/test_hooks.py",
    "tests/measure/test_empirical.py",
    "tests/measure/test_kernels.py",
    "tests/noise/test_stream.py",
)


def python_in(environment: Path) -> Path:
    return environment / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")


def pip(python: Path, *arguments: object) -> None:
    command = [python, "-m", "pip", "install", "--quiet", *arguments]
    if code := subprocess.call(list(map(str, command)), stdout=sys.stderr):
        sys.exit(code)


def install() -> Path:
    """Install again only when a pin, the metadata or the checkout's place has changed."""
    environment, pins = ROOT / ".venv", ROOT / "requirements.txt"
    python, stamp = python_in(environment), environment / "torchmv-installed"
    sources = os.fsencode(ROOT) + pins.read_bytes() + (ROOT / "pyproject.toml").read_bytes()
    wanted = hashlib.sha256(sources).hexdigest().encode()
    if not (python.exists() and stamp.exists() and stamp.read_bytes() == wanted):
        print("Installing the pinned packages into .venv", file=sys.stderr, flush=True)
        asking = [python, "-m", "pip", "--version"]
        if not python.exists() or subprocess.run(asking, capture_output=True).returncode:
            venv.create(environment, symlinks=sys.platform != "win32", with_pip=True)
        pip(python, "--requirement", pins)
        pip(python, "--no-deps", "--no-build-isolation", "--editable", ROOT)
        stamp.write_bytes(wanted)
    return python


def become(*command: object) -> None:
    """Replace this process, so that signals reach the command. Windows can only wait for it."""
    words = list(map(str, command))
    if sys.platform != "win32":
        os.execv(words[0], words)
    with subprocess.Popen(words) as process:
        while True:
            try:
                sys.exit(process.wait())
            except KeyboardInterrupt:  # The command has got it too, and writes its checkpoint.
                continue


def mkdocs_arguments(arguments: tuple[str, ...]) -> list[object]:
    """MkDocs takes a relative folder from its config file's place, so make the folder absolute."""
    parser = argparse.ArgumentParser("docs", add_help=False, allow_abbrev=False)
    parser.add_argument("--serve", action="store_true")
    parser.add_argument("-d", "--site-dir", type=os.path.abspath)
    options, others = parser.parse_known_args(arguments)
    folder = ["--site-dir", options.site_dir] if options.site_dir else []
    action = "serve" if options.serve else "build"
    return [action, "--strict", "--config-file", ROOT / "mkdocs.yml", *folder, *others]


def main(task: str = "", *arguments: str) -> None:
    if sys.version_info < OLDEST:
        sys.exit("error: torchmv needs Python 3.11 or later")
    if task not in ("run", "test", "docs", "install"):
        sys.exit(__doc__)
    python = install()
    if task == "run":
        become(python, "-m", "torchmv", *arguments)
    elif task == "test":
        if arguments[:1] == ("--quick",):
            arguments = (*QUICK, *arguments[1:])
        os.chdir(ROOT)
        os.environ["OMP_NUM_THREADS"] = "1"
        become(python, "-m", "pytest", "--numprocesses", 2, "--dist", "worksteal", *arguments)
    elif task == "docs":
        words = mkdocs_arguments(arguments)
        os.chdir(ROOT)
        become(python, "-m", "mkdocs", *words)


if __name__ == "__main__":
    main(*sys.argv[1:])
