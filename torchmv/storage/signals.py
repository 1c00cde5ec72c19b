"""Holding back SIGINT and SIGTERM until a checkpoint is written."""

from __future__ import annotations

import signal
import threading
import time
from types import FrameType
from typing import Any, Self

# `timeout` and job schedulers send one signal twice within moments; a person takes longer.
_IMPATIENCE = 1.0


class HeldSignals:
    """While it is entered, a signal is only noted. Delivered later, it does what it would have.

    Attributes:
        pending: the number of the signal that waits, or 0.
    """

    def __init__(self) -> None:
        self.pending = 0
        self._since = 0.0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():  # no other may handle signals
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._restore()
        if self.pending and kind is None:
            signal.raise_signal(self.pending)

    def deliver(self, number: int) -> None:
        """Pass a signal to the process's own handler, and hold later ones if that returns."""
        self._restore()
        self.pending = 0
        signal.raise_signal(number)
        self.__enter__()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if not self.pending:
            self.pending, self._since = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _IMPATIENCE:
            self.deliver(number)

    def _restore(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
