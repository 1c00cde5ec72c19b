"""SIGTERM as an interruption, so that a job records it as it does Ctrl-C."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from torchmv.cli.errors import Stop
from torchmv.parallel.processes import ProcessLost


class Terminated(KeyboardInterrupt):
    """The process got SIGTERM."""


@contextmanager
def terminable() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM, unless that signal has another handler or is ignored."""
    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _terminate(number: int, frame: FrameType | None) -> None:
    # When a process dies, torchrun signals the others, which must finish recording that cause.
    error = sys.exception()
    while error is not None:
        if isinstance(error, ProcessLost | Stop | KeyboardInterrupt):
            return
        error = error.__context__
    raise Terminated
