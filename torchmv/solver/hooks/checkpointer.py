"""Writing a checkpoint when it is due, or when a signal arrives."""

import time
from collections.abc import Callable

from torchmv.snapshot import Snapshot
from torchmv.solver.checkpoint import RunCheckpoint
from torchmv.solver.hooks.callback import owner
from torchmv.solver.hooks.schedule import Schedule, Scheduled
from torchmv.solver.loop import Backend, Hook, State
from torchmv.storage.signals import HeldSignals


class Checkpointer(Scheduled):
    """Writes a checkpoint if one is due or a signal is pending, then raises that signal again."""

    def __init__(self, schedule: Schedule, file: RunCheckpoint, backend: Backend) -> None:
        super().__init__(schedule)
        self.file, self.backend, self.signals = file, backend, HeldSignals()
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
        self._written = time.monotonic()
        self.signals.hold()

    def __call__(self, state: State) -> None:
        every, seconds = self.file.checkpoint.every, self.file.checkpoint.seconds
        due = state.step % every == 0 if every else time.monotonic() - self._written >= seconds
        processes = self.file.processes
        wanted, number = processes.reduce_counts(int(due), self.signals.pending, largest=True)
        if wanted or number or state.last:
            altered = any(hook.altered for hook in self._watched)
            self.file.write(state, self.backend.compiled, altered)
            self._written = time.monotonic()
        if number:
            self.signals.deliver(number)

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
