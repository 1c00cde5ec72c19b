"""Recognising a command that Slurm, submitit or torchrun has started again."""

import glob
import hashlib
import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

from torchmv.cli.folders import RESULT, SWEEP

KEY = "restart_key"
# The arguments as they were typed. A launcher's worker has none, since it knows its job's folder.
typed_arguments: ContextVar[Sequence[str]] = ContextVar("typed_arguments", default=())


def restart_key() -> str | None:
    """A text that all attempts at this command share and no other has; None without a scheduler."""
    job = os.environ.get("SUBMITIT_LOCAL_JOB_ID") or os.environ.get("SLURM_JOB_ID")
    if job is None and (run := os.environ.get("TORCHELASTIC_RUN_ID")):
        job = f"{run} {os.getppid()}"  # Users repeat a run's name, but its agent is a new process.
    # The tasks of srun are separate runs, unless they are the agents of torchrun.
    task = None if "TORCHELASTIC_RUN_ID" in os.environ else os.environ.get("SLURM_PROCID")
    text = ascii([job, task, *typed_arguments.get()])
    return job and hashlib.sha256(text.encode()).hexdigest()[:16]


def holds_earlier_attempt(folder: Path) -> bool:
    """Whether this command has been restarted, and wrote to `folder` before."""
    if not _may_be_restarted() or (key := restart_key()) is None:
        return False
    for name in (RESULT, SWEEP):
        with suppress(OSError, ValueError, AttributeError):
            document = json.loads((folder / name).read_bytes())
            return document.get("timing", document).get(KEY) == key
    return False


def earlier_folder() -> Path | None:
    """The folder of an earlier attempt. Its name may hold the time, as the default name does."""
    if not _may_be_restarted():
        return None
    found = glob.glob("runs/*")
    for key, _, name in (each.partition("=") for each in typed_arguments.get()):
        if key in ("hydra.run.dir", "hydra.sweep.dir"):
            parts = re.split(r"(?:\$\{[^}]*\}+)+", name.strip("'\""))
            found += glob.glob("*".join(map(glob.escape, parts)))
    return next(filter(holds_earlier_attempt, map(Path, sorted(found, reverse=True))), None)


def _may_be_restarted() -> bool:
    counts = (
        os.environ.get(name) for name in ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT")
    )
    # The local mode of submitit does not count its attempts.
    return "SUBMITIT_LOCAL_JOB_ID" in os.environ or any(n not in (None, "", "0") for n in counts)
