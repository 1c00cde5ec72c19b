"""Writing files so that a failure leaves the earlier version whole."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from torchmv.errors import warn_caller

# Windows cannot replace a file that another program has open. These are the waits between tries.
_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` once it is complete."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            yield file
        _replace(partial, path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        partial.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """If a reader keeps hold of `path`, leave the new version beside it and let the run go on."""
    beside = path.with_name(f"{path.name}.new")
    for wait in (0.0, *_WAITS):
        time.sleep(wait)
        try:
            partial.replace(path)
        except PermissionError:
            if not path.is_file():
                raise
        else:
            with suppress(OSError):
                beside.unlink()  # It is older than what has just been written.
            return
    partial.replace(beside)
    warn_caller(
        f"{path} is open in another program, so its new version is {beside.name}. Close that "
        "program; if the run has ended by then, rename the new version."
    )


def write_error(path: Path, error: OSError) -> OSError:
    """The failure to write `path`, with its cause and what to do."""
    return OSError(
        f"cannot write {path}: {error.strerror or error}; "
        "choose a folder that is writable and has free space"
    )
