"""A scheduler's signals as interruptions, so that a job records them as it does Ctrl-C."""

import functools
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

from torchmv.cli.errors import Stop
from torchmv.parallel.processes import ProcessLost
from torchmv.storage.signals import WARNING_SIGNALS

Handler = Callable[[int, FrameType | None], Any]


class Terminated(KeyboardInterrupt):
    """The process got a signal that ends it.

    Attributes:
        reaction: what the launcher's own handler has raised, if there is one.
    """

    def __init__(self, number: int, reaction: BaseException | None = None) -> None:
        super().__init__(number)
        self.number, self.reaction = number, reaction


@contextmanager
def terminable() -> Iterator[None]:
    """Raise `Terminated` on SIGTERM and a scheduler's warning, if they have no handler."""
    numbers = signal.SIGTERM, *WARNING_SIGNALS
    with _handling({n: _terminate for n in numbers if signal.getsignal(n) is signal.SIG_DFL}):
        yield


@contextmanager
def preemptible() -> Iterator[None]:
    """Let a job record that it was interrupted when submitit's handler requeues or ends it.

    The block sees `Terminated`. The launcher then gets the exception of its own handler, whose exit
    code asks for the next attempt.
    """
    handlers = {number: signal.getsignal(number) for number in WARNING_SIGNALS}
    foreign = {n: f for n, f in handlers.items() if callable(f) and f is not _terminate}
    try:
        with _handling({n: functools.partial(_relay, f) for n, f in foreign.items()}):
            yield
    except Terminated as interruption:
        if interruption.reaction is None:
            raise
        raise interruption.reaction from None


@contextmanager
def _handling(handlers: dict[Any, Handler]) -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _relay(handler: Handler, number: int, frame: FrameType | None) -> None:
    try:
        handler(number, frame)
    except (SystemExit, Exception) as reaction:
        raise Terminated(number, reaction) from None


def _terminate(number: int, frame: FrameType | None) -> None:
    # When a process dies, torchrun signals the others, which must finish recording that cause.
    error = sys.exception()
    while error is not None:
        if isinstance(error, ProcessLost | Stop | KeyboardInterrupt):
            return
        error = error.__context__
    raise Terminated(number)
