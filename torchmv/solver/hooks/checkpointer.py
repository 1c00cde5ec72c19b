"""Writing a checkpoint when it is due, or when a signal arrives."""

import itertools
import time
from collections.abc import Callable

import torch

from torchmv.snapshot import Snapshot
from torchmv.solver.checkpoint import RunCheckpoint
from torchmv.solver.hooks.callback import owner
from torchmv.solver.hooks.schedule import Schedule
from torchmv.solver.loop import Backend, Hook, State
from torchmv.storage.signals import SIGNALS, HeldSignals

# A signal is noticed within about this many seconds, or else after the current step.
_LOOK_SECONDS = 1.0
# The steps between two looks grow by at most this factor, since the first ones are badly timed.
_GROWTH = 16


class Checkpointer(Hook):
    """Writes a checkpoint if one is due or a signal is pending, then raises that signal again.

    No estimate knows how slow a model is, so this hook times the steps and pauses the run in
    between those of the ``schedule`` if need be. A pause does not change a run's values. It can
    change the rounding of a gradient, so a run that takes one keeps to the schedule.
    """

    def __init__(
        self, schedule: Schedule, file: RunCheckpoint, backend: Backend, finiteness: Hook
    ) -> None:
        self.schedule, self.file, self.backend = schedule, file, backend
        self.finiteness, self.signals = finiteness, HeldSignals()
        self._watched: list[_Watched] = []
        if file.checkpoint.every:
            schedule.periods.append(file.checkpoint.every)

    def watch(self, hook: Hook) -> Hook:
        """``hook``, watched for changes to the stepper that a resumed run could not repeat."""
        if hasattr(owner(hook), "state_dict"):
            return hook
        self._watched.append(_Watched(hook, self.file.problem.stepper))
        return self._watched[-1]

    def begin(self, state: State) -> None:
        self._written = self._looked = time.monotonic()
        self._last, self._stride = state.step, 1
        trains = state.x.requires_grad or self.file.problem.trainable
        self._paces = not (trains and torch.is_grad_enabled())
        self.signals.hold()

    def next_step(self, step: int) -> int:
        scheduled = self.schedule.next_step(step)
        return min(scheduled, self._last + self._stride) if self._paces else scheduled

    def __call__(self, state: State) -> None:
        self.finiteness(state)  # This also waits for a GPU, so that the clock counts its work.
        every, seconds = self.file.checkpoint.every, self.file.checkpoint.seconds
        now = time.monotonic()
        due = state.step % every == 0 if every else now - self._written >= seconds
        nanoseconds = 1 + int(1e9 * (now - self._looked) / (state.step - self._last))
        pending = [int(number in self.signals.pending) for number in SIGNALS]
        wanted, nanoseconds, *pending = self.file.processes.reduce_counts(
            int(due), nanoseconds, *pending, largest=True
        )
        if wanted or any(pending) or state.last:
            altered = any(hook.altered for hook in self._watched)
            self.file.write(state, self.backend.compiled, altered)
            self._written = time.monotonic()
        if any(pending):
            self.signals.deliver(itertools.compress(SIGNALS, pending))
        self._stride = max(1, min(_GROWTH * self._stride, int(1e9 * _LOOK_SECONDS / nanoseconds)))
        self._last, self._looked = state.step, time.monotonic()

    def end(self, failed: bool) -> None:
        self.signals.release(deliver=not failed)


class _Watched(Hook):
    """Runs a hook, and notes in ``altered`` whether it has changed the stepper."""

    def __init__(self, hook: Hook, stepper: object) -> None:
        self.hook, self.stepper, self.altered = hook, stepper, False
        self._before: Snapshot | None = None

    def next_step(self, step: int) -> int:
        return self.hook.next_step(step)

    def begin(self, state: State) -> None:
        self._watch(self.hook.begin, state)

    def __call__(self, state: State) -> None:
        self._watch(self.hook, state)

    def _watch(self, call: Callable[[State], None], state: State) -> None:
        before, besides = self._before, owner(self.hook)
        if before is None or (not self.altered and before.changed()):
            before = Snapshot(self.stepper, besides=besides, earlier=before, generators=False)
        call(state)
        self._before, self.altered = before, self.altered or bool(before.changed())

    def end(self, failed: bool) -> None:
        self.hook.end(failed)
