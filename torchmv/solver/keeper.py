"""Save and restore the state of `solve`.

| part | content |
|---|---|
| ``step``, ``x``, ``cost`` | the state |
| ``xs``, ``observable <name>`` | what has been kept so far |
| ``callback <name>`` | the ``state_dict()`` of a callback that has one |
| ``compiled``, ``areas``, ``gradients`` | whether the run compiled, drew areas, tracked gradients |
| ``altered`` | whether a callback without a state has changed the stepper |
| ``state <rank>``, ``state <rank> <k>`` | what the run has changed in its model and in generators |
| ``processes`` | the number of ranks |

Rank 0 alone touches the file, and stores whole tensors, so any number of processes can resume.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.checks.probe import Probe
from torchmv.parallel.shards import Shards
from torchmv.snapshot import Snapshot
from torchmv.solver.engine import CompileMode
from torchmv.solver.record import Record
from torchmv.solver.run import State
from torchmv.storage import older_files
from torchmv.storage.checkpoint import STATE, Checkpoint, Store
from torchmv.storage.fingerprint import fingerprint
from torchmv.storage.model_state import Changes, ModelState
from torchmv.storage.signals import HeldSignals

_CALLBACK = "callback "


class Keeper:
    """Opens the checkpoint of a run, restores the run from it, and writes it when it is due.

    Args:
        axes: for each part that is sharded, the dimension that counts particles.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        settings: Mapping[str, Any],
        shards: Shards,
        axes: Mapping[str, int],
        x0: Tensor,
        probe: Probe,
    ) -> None:
        _require_untransformed(
            x0, *settings["stepper"].parameters(), *settings["stepper"].buffers()
        )
        self.checkpoint, self.shards, self.axes = checkpoint, shards, axes
        self.processes, self.signals = shards.processes, HeldSignals()
        self._stepper, self._probe = settings["stepper"], probe
        self._altered = False
        self._model = ModelState(self._stepper, settings["observables"], settings["running_cost"])
        self._store: Store | None = None
        whole = shards.collect(x0, -2)
        with self.processes.together():
            if whole is not None:
                self._store = Store(checkpoint, {**settings, "x0": whole}, self._excused)
        self._parts = self._read(x0.device)
        self._written, self._steps = time.monotonic(), settings["steps"]

    def compile_mode(self, mode: CompileMode) -> CompileMode:
        """The path that the run took before, since the two paths differ in the last bits."""
        if not self._parts:
            return mode
        compiled = bool(self._parts["compiled"])
        if mode is (not compiled):
            cause = f"it comes from a run with compile={compiled}, and compile is now {mode}"
            raise self._refusal(cause, f'Use compile={compiled} or "auto".')
        # Where the model cannot be compiled any more, eager steps are better than none.
        return "prefer" if compiled and mode is not True else compiled

    def restore(self, record: Record, callback: object, gradients: bool) -> State | None:
        """Refill the record and the callback, and give the stored state; None if there is none."""
        parts, self._parts = self._parts, {}
        if not parts:
            return None
        if gradients or (torch.is_grad_enabled() and parts["gradients"]):
            cause = "gradients cannot pass through the steps before a checkpoint"
            raise self._refusal(cause, "Resume under torch.no_grad(), or start anew.")
        if parts.get("altered"):
            cause = "the stepper changed during the run, and the checkpoint cannot repeat that"
            raise self._refusal(cause, "Give the callback state_dict and load_state_dict.")
        record.load_state_dict(parts)
        if hasattr(callback, "load_state_dict"):
            own = {name: part for name, part in parts.items() if name.startswith(_CALLBACK)}
            callback.load_state_dict({k.removeprefix(_CALLBACK): v.cpu() for k, v in own.items()})
        with self.processes.together():
            self._restore_model(parts)
        return State(int(parts["step"]), parts["x"], parts.get("cost"))

    def watched(self, callback: Callable[..., object] | None) -> Callable[..., object] | None:
        """``callback``, with a note of whether it changes the stepper without storing its state."""
        if callback is None or hasattr(callback, "state_dict"):
            return callback
        before: Snapshot | None = None

        def call(*arguments: Any) -> None:
            nonlocal before
            if not self._altered and (before is None or before.changed()):
                before = Snapshot(self._stepper, besides=callback, earlier=before, generators=False)
            callback(*arguments)
            self._altered = self._altered or bool(before and before.changed())

        return call

    def offer(
        self, state: State, record: Record, callback: object, compiled: bool, last: bool
    ) -> None:
        """Write a checkpoint if one is due or a signal is pending, then raise that signal again."""
        every, seconds = self.checkpoint.every, self.checkpoint.seconds
        due = state.step % every == 0 if every else time.monotonic() - self._written >= seconds
        wanted, number = self.processes.reduce_counts(int(due), self.signals.pending, largest=True)
        if not (wanted or number or last):
            return
        _require_untransformed(state.x)
        facts = {"step": state.step, "compiled": compiled, "gradients": state.x.requires_grad}
        parts = {name: torch.tensor(fact, device="cpu") for name, fact in facts.items()}
        parts |= {"x": state.x, **record.state_dict()}
        if state.cost is not None:
            dtype = getattr(state.cost, "dtype", torch.float64)  # it may be a plain number
            parts["cost"] = torch.as_tensor(state.cost, dtype=dtype)
        if hasattr(callback, "state_dict"):
            parts |= {_CALLBACK + k: torch.as_tensor(v) for k, v in callback.state_dict().items()}
        if self.processes.reduce_counts(int(self._altered))[0] and not last:
            parts["altered"] = torch.tensor(True, device="cpu")
        self._write(parts | self._model_parts())
        if number:
            self.signals.deliver(number)

    def _excused(self, parts: Mapping[str, Tensor]) -> set[str]:
        older = older_files.is_older(parts)
        return older_files.changing_settings(self._stepper, self._probe) if older else set()

    def _model_parts(self) -> dict[str, Tensor]:
        """What the run has changed on each process. An ordinary model changes nothing."""
        everyone = self.processes.exchange(self._model.changes())
        parts = {"processes": torch.tensor(len(everyone), device="cpu")}
        if any(changes.values for changes in everyone):
            for rank, changes in enumerate(everyone):
                parts |= changes.parts(f"{STATE} {rank}")
        return parts

    def _restore_model(self, parts: Mapping[str, Tensor]) -> None:
        """Put back what the run had changed, or refuse to take more steps without it."""
        lost, going_on = self._model.lost_iterator(), int(parts["step"]) < self._steps
        if older_files.is_older(parts):
            if going_on:
                older_files.warn_of_lost_state(self._stepper, self._probe)
            return
        if f"{STATE} 0" in parts:
            lost = self._model.apply(self._own_changes(parts, going_on), self._probe) or lost
        if going_on and lost:
            raise self._refusal(
                f"{lost} changes during the run, and a checkpoint cannot store it",
                "Keep what changes in numbers, tensors, arrays, lists or dicts, and make random "
                "generators before the run.",
            )

    def _own_changes(self, parts: Mapping[str, Tensor], going_on: bool) -> Changes:
        """This rank's changes. Another number of processes can take over only what all shared."""
        count, device = int(parts["processes"]), parts["x"].device
        if count == self.processes.count:
            return Changes.of(parts, f"{STATE} {self.processes.rank}")
        everyone = [Changes.of(parts, f"{STATE} {rank}") for rank in range(count)]
        first, *others = (changes.without_global_generators() for changes in everyone)
        shared = fingerprint(first.decoded(device))
        if going_on and any(fingerprint(other.decoded(device)) != shared for other in others):
            cause = "the model had a different state on each process"
            raise self._refusal(cause, f"Resume with {count} processes.")
        return first

    def _write(self, parts: dict[str, Any]) -> None:
        for name, axis in self.axes.items():
            if name in parts:
                parts[name] = self.shards.collect(parts[name], axis)
        with self.processes.together():
            if self._store is not None:
                self._store.write(parts)
        self._written = time.monotonic()

    def _read(self, device: torch.device) -> dict[str, Tensor]:
        """This process's share of the stored parts."""
        stored: dict[str, Tensor] = {}
        if self._store is not None:
            stored, self._store.parts = self._store.parts, {}
        # A sharded part is announced by its shape and dtype, and follows in pieces.
        outline = {k: v.to("meta") if k in self.axes else v for k, v in stored.items()}
        parts = {}
        for name, part in self.processes.exchange(outline)[0].items():
            if name in self.axes:
                axis = self.axes[name]
                mine = part.narrow(axis, 0, len(self.shards.rows))
                into = torch.empty(mine.shape, dtype=mine.dtype, device=device)
                part = self.shards.distribute(stored.pop(name, None), into, axis)
            parts[name] = part.to(device)
        return parts

    def _refusal(self, cause: str, advice: str) -> ValueError:
        return ValueError(
            f"Cannot resume from {self.checkpoint.path}: {cause}. The file was left as it is. "
            f"{advice}"
        )


def _require_untransformed(*tensors: Tensor) -> None:
    if any(map(_torch.is_transformed, tensors)):
        raise ValueError(
            "A run inside torch.vmap or another torch.func transform cannot keep a checkpoint. "
            "Leave checkpoint out, or call solve in a loop with a file for each run."
        )
