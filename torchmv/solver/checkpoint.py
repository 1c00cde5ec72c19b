"""Save and restore the state of `solve`.

| part | content |
|---|---|
| ``step``, ``x``, ``cost``, ``carried <name>`` | the state |
| ``xs``, ``observable <name>`` | what has been kept so far |
| ``callback <name>`` | the ``state_dict()`` of rank 0's callback, if it has one |
| ``hook <n> <rank>``, ``hook <n> <rank> <k>`` | that of each hook on each process |
| ``compiled``, ``areas``, ``gradients`` | whether the run compiled, drew areas, tracked gradients |
| ``stopped`` | present if ``stop`` has ended the run |
| ``altered`` | whether a callback or a hook without a state has changed the stepper |
| ``state <rank>``, ``state <rank> <k>`` | what the run has changed in its model and in generators |
| ``starts <rank>`` | digests of the first states of the global generators that the run drew from |
| ``processes`` | the number of ranks |
| ``entry points`` | present if the state's addresses come from `Walk`, and not from `OlderWalk` |

Rank 0 alone touches the file, and stores whole tensors, so any number of processes can resume.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmv import _torch
from torchmv.errors import warn_caller
from torchmv.parallel.validation import tracks_gradients
from torchmv.snapshot import records
from torchmv.snapshot.walk import Walk
from torchmv.solver.backends.choice import CompileMode
from torchmv.solver.carried import ABOVE, COUNT, PAST
from torchmv.solver.loop import State
from torchmv.solver.problem import Problem
from torchmv.solver.record import Record
from torchmv.storage import older_files, plain_data
from torchmv.storage.checkpoint import STATE, Checkpoint, Store, refusal
from torchmv.storage.fingerprint import Text, fingerprint
from torchmv.storage.model_state import Changes, ModelState

_ENTRY_POINTS = "entry points"
_STARTS = "starts"


class RunCheckpoint:
    """Opens the checkpoint of a run, restores the run from it, and writes it.

    Args:
        owners: the user's callback and hooks, by name.
        axes: for each part that is sharded, the dimension that counts particles.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        problem: Problem,
        record: Record,
        owners: Mapping[str, Any],
        axes: Mapping[str, int],
    ) -> None:
        self._stepper, self._probe = (stepper := problem.stepper), problem.probe
        _require_untransformed(problem.x0, *stepper.parameters(), *stepper.buffers())
        self.checkpoint, self.problem, self.record, self._axes = checkpoint, problem, record, axes
        self.shards, self.processes = problem.shards, problem.shards.processes
        self._roots = [*record.given.values(), stepper]
        self._model = ModelState(stepper, Walk(self._roots))
        self._unstored: list[records.Record] = []
        self._callback: Any = owners.get("callback")
        self._hooks = {
            k: v for k, v in owners.items() if k != "callback" and hasattr(v, "state_dict")
        }
        self._store: Store | None = None
        self._stored_starts: dict[str, str] | None = None
        whole = self.shards.collect(problem.x0, -2)
        held = {name: z for name, z in problem.carried.start.items() if name != "shared"}
        start = {f"carried {name}": self.shards.collect(held[name], -2) for name in sorted(held)}
        with self.processes.together():
            if whole is not None:
                settings = problem.settings() | record.settings() | record.given | {"x0": whole}
                settings |= start
                kinds = {k: (Text(type(v).__name__), v.every) for k, v in self._hooks.items()}
                self._store = Store(checkpoint, settings | kinds, self._excused)
        self._parts = self._read(problem.x0.device)

    def was_compiled(self, mode: CompileMode) -> bool | None:
        """Whether the stored steps were compiled, as the others must be too; None for a new run."""
        compiled = bool(self._parts["compiled"]) if self._parts else None
        if compiled is not None and mode is (not compiled):
            cause = f"it comes from a run with compile={compiled}, and compile is now {mode}"
            raise self._refusal(cause, f'Use compile={compiled} or "auto".')
        return compiled

    def restore(self) -> State | None:
        """Refill the record and the hooks, and give the stored state; None if there is none."""
        parts, self._parts = self._parts, {}
        if not parts:
            return None
        starts = self.problem.x0, *self.problem.carried.start.values()
        gradients = any(tracks_gradients(self._stepper, value) for value in starts)
        if gradients or (torch.is_grad_enabled() and parts["gradients"]):
            cause = "gradients cannot pass through the steps before a checkpoint"
            raise self._refusal(cause, "Resume under torch.no_grad(), or start anew.")
        if parts.get("altered"):
            cause = "the stepper changed during the run, and the checkpoint cannot repeat that"
            raise self._refusal(cause, "Give the callback state_dict and load_state_dict.")
        older = None if _ENTRY_POINTS in parts else older_files.OlderWalk(self._roots)
        found = self._model if older is None else ModelState(self._stepper, older)
        self.record.load_state_dict(parts)
        if hasattr(self._callback, "load_state_dict"):
            stored = _within("callback", parts)
            self._callback.load_state_dict({name: part.cpu() for name, part in stored.items()})
        with self.processes.together():
            for name, hook in self._hooks.items():
                hook.load_state_dict(self._own(name, parts, True).decoded(parts["x"].device)[name])
            self._restore_model(found, parts)
        self._unstored = [] if older is None else older.missed()
        carried = _within("carried", parts) | ({"cost": parts["cost"]} if "cost" in parts else {})
        grid = self.problem.driver.grid
        return State(grid, int(parts["step"]), parts["x"], carried, "stopped" in parts)

    def write(self, state: State, compiled: bool, altered: bool) -> None:
        """Store the run as it is at ``state``. The table above explains the two flags."""
        _require_untransformed(state.x)
        facts = {"step": state.step, "compiled": compiled, "gradients": state.x.requires_grad}
        if self.processes.reduce_counts(int(altered))[0] and not state.last:
            facts["altered"] = True
        facts[_ENTRY_POINTS] = True
        if lost := next((each.describe() for each in self._unstored if each.changed()), None):
            older_files.warn_of_loss(lost)
            self._unstored = []
        if state.stopped:
            facts["stopped"] = True
        parts: dict[str, Any] = {k: torch.tensor(fact, device="cpu") for k, fact in facts.items()}
        parts |= {"x": state.x, **self.record.state_dict()}
        parts |= {k if k == "cost" else f"carried {k}": v for k, v in state.tensors().items()}
        if hasattr(self._callback, "state_dict"):
            own = self._callback.state_dict().items()
            parts |= {f"callback {name}": torch.as_tensor(value) for name, value in own}
        parts["processes"] = torch.tensor(self.processes.count, device="cpu")
        parts |= self._of_all_ranks(STATE, self._model.changes())
        # A resumed run has not seen the generators at the first step.
        starts = self._model.starts() if self._stored_starts is None else self._stored_starts
        parts |= self._of_all_ranks(_STARTS, Changes(starts, []))
        for name, hook in self._hooks.items():
            tensors: list[Tensor] = []
            values = {name: plain_data.encode(dict(hook.state_dict()), tensors)}
            parts |= self._of_all_ranks(name, Changes(values, tensors))
        for name in sorted(parts):
            if (axis := self._axis(name)) is not None:
                parts[name] = self.shards.collect(parts[name], axis)
        with self.processes.together():
            if self._store is not None:
                self._store.write(parts)

    def _axis(self, name: str) -> int | None:
        """The dimension of a part that is spread over the processes, or None."""
        for_each_particle = name.startswith(tuple(f"carried {k}" for k in (PAST, COUNT, ABOVE)))
        return self._axes.get("x" if for_each_particle else name)

    def _excused(self, parts: Mapping[str, Tensor]) -> set[str]:
        if _ENTRY_POINTS in parts:
            return set()
        return older_files.changed_by_trials(self._stepper, self._probe, parts)

    def _of_all_ranks(self, name: str, own: Changes) -> dict[str, Tensor]:
        """Each process's changes as parts. An ordinary model changes nothing, and gives none."""
        everyone = self.processes.exchange(own)
        parts: dict[str, Tensor] = {}
        if any(changes.values for changes in everyone):
            for rank, changes in enumerate(everyone):
                parts |= changes.parts(f"{name} {rank}")
        return parts

    def _restore_model(self, found: ModelState, parts: Mapping[str, Tensor]) -> None:
        """Put back what the run had changed, or refuse to take more steps without it."""
        lost = found.lost_iterator()
        own_starts = f"{_STARTS} {self.processes.rank}"
        has_starts = own_starts in parts and int(parts["processes"]) == self.processes.count
        self._stored_starts = Changes.of(parts, own_starts).values if has_starts else {}
        unfinished = int(parts["step"]) < self.problem.driver.grid.steps and "stopped" not in parts
        if older_files.lacks_state(parts):
            if unfinished:
                older_files.warn_of_lost_state(self._stepper, self._probe)
            return
        if f"{STATE} 0" in parts:
            lost = found.apply(self._own(STATE, parts, unfinished), self._probe) or lost
        # An unfinished run is meant to go on in a new process, whose generators may be unseeded.
        if not unfinished and (name := found.reseeded(self._stored_starts)):
            warn_caller(
                f"The finished run in {self.checkpoint.path} drew from {name}, which had another "
                "state then. The result is the stored one, and not that of the present seed. Give "
                "each seed its own file."
            )
        if unfinished and lost:
            raise self._refusal(
                f"{lost} changes during the run, and a checkpoint cannot store it",
                "Keep what changes in numbers, tensors, arrays, lists or dicts, and make random "
                "generators before the run.",
            )

    def _own(self, name: str, parts: Mapping[str, Tensor], unfinished: bool) -> Changes:
        """This rank's changes. With another number of processes, those of all ranks must agree."""
        count, device = int(parts["processes"]), parts["x"].device
        if count == self.processes.count:
            return Changes.of(parts, f"{name} {self.processes.rank}")
        everyone = [Changes.of(parts, f"{name} {rank}") for rank in range(count)]
        first, *others = (changes.without_global_generators() for changes in everyone)
        shared = fingerprint(first.decoded(device))
        if unfinished and any(fingerprint(other.decoded(device)) != shared for other in others):
            owner = "the model" if name == STATE else name
            cause = f"{owner} had a different state on each process"
            raise self._refusal(cause, f"Resume with {count} processes.")
        return first

    def _read(self, device: torch.device) -> dict[str, Tensor]:
        """This process's share of the stored parts."""
        stored: dict[str, Tensor] = {}
        if self._store is not None:
            stored, self._store.parts = self._store.parts, {}
        # For a sharded part, send the shape and dtype first, and then each process's rows.
        outline = {k: v if self._axis(k) is None else v.to("meta") for k, v in stored.items()}
        parts = {}
        for name, part in self.processes.exchange(outline)[0].items():
            if (axis := self._axis(name)) is not None:
                mine = part.narrow(axis, 0, len(self.shards.rows))
                into = torch.empty(mine.shape, dtype=mine.dtype, device=device)
                part = self.shards.distribute(stored.pop(name, None), into, axis)
            parts[name] = part.to(device)
        return parts

    def _refusal(self, cause: str, advice: str) -> ValueError:
        return refusal(self.checkpoint.path, cause, advice)


def _within(prefix: str, parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The parts whose names begin with this word, by the rest of their names."""
    return {k.removeprefix(f"{prefix} "): v for k, v in parts.items() if k.startswith(f"{prefix} ")}


def _require_untransformed(*tensors: Tensor) -> None:
    if any(map(_torch.is_transformed, tensors)):
        raise ValueError(
            "A run inside torch.vmap or another torch.func transform cannot keep a checkpoint. "
            "Leave checkpoint out, or call solve in a loop with a file for each run."
        )
