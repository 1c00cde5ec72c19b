"""Run the tests on the oldest and the newest supported pair of Python and PyTorch.

    python scripts/check_versions.py                    # both pairs; each downloads about 3 GB
    python scripts/check_versions.py newest -- -x       # one pair, with arguments for pytest

Each pair gets an environment under build/versions/, which later calls reuse. Its Python is looked
for on the PATH and under pyenv. Other packages come in their newest versions, without the pins.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tasks import ROOT, pip, python_in

PAIRS = {"oldest": ("3.11", "torch==2.9.*"), "newest": ("3.13", "torch==2.14.1")}


def find_python(version: str) -> str:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    installed = sorted(pyenv.glob(f"versions/{version}.*/bin/python"))
    for candidate in filter(None, [shutil.which(f"python{version}"), *installed]):
        # A shim of pyenv is on the PATH even if its version is not active.
        if not subprocess.run([candidate, "--version"], capture_output=True).returncode:
            return str(candidate)
    sys.exit(f"error: python{version} was not found; install it, and put it on the PATH")


def passes(environment: Path, version: str, torch: str, arguments: list[str]) -> bool:
    if not (python := python_in(environment)).exists():
        subprocess.run([find_python(version), "-m", "venv", environment], check=True)
    pip(python, torch, "--editable", f"{ROOT}[dev]")
    command = [python, "-m", "pytest", "--numprocesses", "2", "--dist", "worksteal", *arguments]
    return not subprocess.call(command, cwd=ROOT, env=os.environ | {"OMP_NUM_THREADS": "1"})


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pair", nargs="?", choices=PAIRS, help="default: both")
    parser.add_argument("--folder", type=Path, default=ROOT / "build" / "versions")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    options = parser.parse_args(sys.argv[1:split])
    results = {
        name: passes(options.folder.absolute() / name, *PAIRS[name], sys.argv[split + 1 :])
        for name in ([options.pair] if options.pair else PAIRS)
    }
    for name, passed in results.items():
        print(f"Python {' with '.join(PAIRS[name])}: {'passed' if passed else 'FAILED'}")
    return int(not all(results.values()))


if __name__ == "__main__":
    sys.exit(main())
