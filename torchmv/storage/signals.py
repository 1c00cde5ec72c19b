"""Holding back the signals that end a run until a checkpoint is written."""

import signal
import threading
import time
from collections.abc import Iterable
from types import FrameType
from typing import Any

# Schedulers send these some time before they end a job. Windows has neither.
WARNING_SIGNALS = tuple(getattr(signal, n) for n in ("SIGUSR1", "SIGUSR2") if hasattr(signal, n))
# They are delivered in this order, since the handler of a warning may requeue the job.
SIGNALS = (*WARNING_SIGNALS, signal.SIGTERM, signal.SIGINT)
# A second Ctrl-C after this long stops the run at once. Schedulers repeat a signal sooner.
_REPEAT_SECONDS = 1.0


class HeldSignals:
    """Delays signals. One that is delivered later does what it would have done at once.

    Attributes:
        pending: the signals that wait. Slurm sends SIGTERM together with its warning.
    """

    def __init__(self) -> None:
        self.pending: set[int] = set()
        self._since = 0.0
        self._handlers: dict[int, Any] = {}

    def hold(self) -> None:
        """Note signals from now on, instead of handling them."""
        if threading.current_thread() is not threading.main_thread():
            return  # No other thread may handle signals.
        for number in SIGNALS:
            handler = signal.getsignal(number)
            # C code, such as `faulthandler`, may serve a warning signal that looks unhandled.
            if callable(handler) or (handler is signal.SIG_DFL and number not in WARNING_SIGNALS):
                self._handlers[number] = signal.signal(number, self._note)

    def release(self, deliver: bool) -> None:
        """Put the process's own handlers back, and pass them the pending signals if ``deliver``."""
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        pending, self.pending = self.pending, set()
        for number in SIGNALS:
            if deliver and number in pending:
                signal.raise_signal(number)

    def deliver(self, numbers: Iterable[int]) -> None:
        """Pass signals to the process's own handlers, and hold later ones if those return."""
        self.pending.update(numbers)
        self.release(deliver=True)
        self.hold()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if not self.pending:
            self._since = time.monotonic()
        self.pending.add(number)
        if number == signal.SIGINT and time.monotonic() - self._since > _REPEAT_SECONDS:
            self.deliver(())
