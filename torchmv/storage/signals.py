"""Holding back SIGINT and SIGTERM until a checkpoint is written."""

import signal
import threading
import time
from types import FrameType
from typing import Any

# A second Ctrl-C after this long stops the run at once. Schedulers repeat a signal sooner.
_REPEAT_SECONDS = 1.0


class HeldSignals:
    """Delays signals. One that is delivered later does what it would have done at once.

    Attributes:
        pending: the number of the signal that waits, or 0.
    """

    def __init__(self) -> None:
        self.pending = 0
        self._since = 0.0
        self._handlers: dict[int, Any] = {}

    def hold(self) -> None:
        """Note signals from now on, instead of handling them."""
        if threading.current_thread() is threading.main_thread():  # No other may handle signals.
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)

    def release(self, deliver: bool) -> None:
        """Put the process's own handlers back, and pass them a pending signal if ``deliver``."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self.pending = self.pending, 0
        if number and deliver:
            signal.raise_signal(number)

    def deliver(self, number: int) -> None:
        """Pass a signal to the process's own handler, and hold later ones if that returns."""
        self.pending = number
        self.release(deliver=True)
        self.hold()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if not self.pending:
            self.pending, self._since = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _REPEAT_SECONDS:
            self.deliver(number)
