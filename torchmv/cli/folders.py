"""Reserve a folder for one run or one sweep, so that no results are overwritten."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchmv.reporting.result import FORMAT
from torchmv.storage.atomic import replacing, write_error

RESULT = "result.json"
SWEEP = "sweep.json"
MULTIRUN = "multirun.yaml"
CONFIG = "config.yaml"
CHECKPOINT = "checkpoint.pt"
_OUTPUTS = (RESULT, SWEEP, CONFIG, CHECKPOINT, "error.txt", "*.npy", "*.csv", "*.png")


def claim_run(folder: Path) -> None:
    """Reserve `folder` by creating its result.json, or raise an OSError that says why not."""
    _claim(folder / RESULT, {"status": "running"}, _OUTPUTS, "hydra.run.dir")


def claim_sweep(folder: Path, plan: dict[str, Any]) -> None:
    """Reserve `folder` for a sweep, and store its `plan` there."""
    taken = (*_OUTPUTS, MULTIRUN, f"*/{RESULT}")
    _claim(folder / SWEEP, plan, taken, "hydra.sweep.dir")


def sweep_plan(folder: Path) -> dict[str, Any]:
    """What sweep.json holds. Only the number of `jobs` is in every such file."""
    return json.loads((folder / SWEEP).read_bytes())


def note_resumption(folder: Path) -> None:
    """Tell a sweep's jobs, which a launcher may start under new names, that they may continue."""
    plan = sweep_plan(folder) | {"resumed": True}
    with replacing(folder / SWEEP) as file:
        file.write(json.dumps(plan).encode())


def release(folder: Path, *names: str) -> None:
    """Give back a claimed folder in which nothing has run, by removing the files `names`."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    if folder.resolve() != Path.cwd():
        with suppress(OSError):  # it holds files of the user's
            folder.rmdir()


def display_path(folder: Path) -> Path:
    """`folder` relative to the working directory, if it lies inside."""
    return folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder


def _claim(marker: Path, content: dict, taken: tuple[str, ...], key: str) -> None:
    folder = marker.parent
    found = next((path for pattern in taken for path in folder.glob(pattern)), None)
    if found is None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Of two runs that start together, only one can create the file.
            with marker.open("x") as file:
                json.dump({"format": FORMAT, **content}, file)
            return
        except OSError as error:
            if not (isinstance(error, FileExistsError) and marker.exists()):
                raise write_error(folder, error) from error
            found = marker
    raise FileExistsError(
        f"{folder} already holds {found.relative_to(folder)}, and results are never overwritten; "
        f"choose another {key}"
    )
