"""The lock that keeps a second run out of a folder while the first is going."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

_CAN_LOCK_FOLDERS = sys.platform != "win32"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The lock ends with the process, however that ends."""
    with ExitStack() as stack:
        try:
            (_lock_folder if _CAN_LOCK_FOLDERS else _lock_file)(folder, stack)
        except (BlockingIOError, filelock.Timeout):
            message = f"a run is still going in {folder}; wait for it, or stop it first"
            raise OSError(message) from None
        yield


def _lock_folder(folder: Path, stack: ExitStack) -> None:
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise
    except OSError:  # The file system has no locks.
        pass


def _lock_file(folder: Path, stack: ExitStack) -> None:
    lock = filelock.FileLock(folder / ".lock")
    lock.acquire(blocking=False)

    @stack.callback
    def unlock() -> None:
        lock.release()
        with suppress(OSError):  # Windows refuses if another run has just taken the lock.
            os.unlink(lock.lock_file)
