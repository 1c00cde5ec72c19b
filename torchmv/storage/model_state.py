"""What a run changes besides its particles, in a form that a checkpoint can store and put back.

That is the state of random generators, buffers such as those of batch normalisation, and any
counter or memory that the user's code keeps. Only what differs from the start of the run is stored.
"""

from __future__ import annotations

import collections
import contextlib
import copy
import hashlib
import json
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmv.checks.probe import Probe, ProbeMeasure
from torchmv.coefficients.values import diffusion_at, drift_at
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import records, restoring_state
from torchmv.snapshot.generators import global_generators
from torchmv.snapshot.records import ABSENT, Record
from torchmv.snapshot.walk import Walk
from torchmv.storage import plain_data

_DELETED = ["deleted"]
_UNSTORABLE = ["unstorable"]


@dataclass(frozen=True)
class Changes:
    """Encoded values, keyed by their address in the model, and the tensors that they refer to."""

    values: dict[str, Any]
    tensors: list[Tensor]

    def parts(self, prefix: str) -> dict[str, Tensor]:
        """These changes as parts of a checkpoint, whose names begin with ``prefix``."""
        text = torch.frombuffer(bytearray(json.dumps(self.values).encode()), dtype=torch.uint8)
        return {prefix: text, **{f"{prefix} {k}": v for k, v in enumerate(self.tensors)}}

    @classmethod
    def of(cls, parts: Mapping[str, Tensor], prefix: str) -> Changes:
        """The inverse of `parts`."""
        tensors = [part for name, part in parts.items() if name.startswith(f"{prefix} ")]
        return cls(json.loads(parts[prefix].cpu().numpy().tobytes()), tensors)

    def decoded(self, device: torch.device) -> dict[str, Any]:
        """The values that could be stored, with `ABSENT` for one that was deleted."""
        return {
            address: ABSENT if data == _DELETED else plain_data.decode(data, self.tensors, device)
            for address, data in self.values.items()
            if data != _UNSTORABLE
        }

    def without_global_generators(self) -> Changes:
        names = {record.name for record in global_generators()}
        values = {k: v for k, v in self.values.items() if _name(k) not in names}
        return Changes(values, self.tensors)


class ModelState:
    """The state that ``walk`` has found from a run's stepper and its other functions."""

    def __init__(self, stepper: Stepper, walk: Walk) -> None:
        self._stepper, self._unreadable = stepper, walk.unreadable
        self._addresses = _addressed(walk.records + global_generators())
        self._restored: set[str] = set()
        # Our schemes have no state, but they remember which checks have passed.
        self._ignored = tuple(
            f"{name}._"
            for name, module in stepper.named_modules(prefix=type(stepper).__name__)
            if isinstance(module, Stepper) and type(module).__module__.startswith("torchmv.")
        )

    def changes(self) -> Changes:
        """All that has changed since the start, also before the run was resumed."""
        values: dict[str, Any] = {}
        tensors: list[Tensor] = []
        for address in sorted(self._restored.union(self._changed())):
            try:
                value = _read(*self._place(address))
                values[address] = _DELETED if value is ABSENT else plain_data.encode(value, tensors)
            except (TypeError, RecursionError):
                values[address] = _UNSTORABLE
        return Changes(values, tensors)

    def starts(self) -> dict[str, str]:
        """A digest of the first state of each global generator that the run has drawn from."""
        names = {record.name for record in global_generators()}
        return {
            address: _digest(record)
            for address, record in self._addresses.items()
            if isinstance(record, records.HiddenState) and record.name in names and record.changed()
        }

    def reseeded(self, starts: Mapping[str, str]) -> str | None:
        """The name of a generator that was neither at these ``starts`` nor at its stored end.

        Call it after `apply`. The latter is the case if the process has just made the run itself.
        """
        for address, digest in starts.items():
            record = self._addresses.get(address)
            if (
                isinstance(record, records.HiddenState)
                and record.changed()
                and _digest(record) != digest
            ):
                return _name(address)
        return None

    def apply(self, changes: Changes, probe: Probe) -> str | None:
        """Apply stored ``changes``. Return the name of one that cannot be applied, or None."""
        redone = set(self._changed())  # A callback may have loaded its own state.
        failed, unstored = None, []
        values = changes.decoded(probe.x.device)
        for address in changes.values:
            if address.partition("|")[0] not in self._addresses:
                failed = _name(address)
            elif address not in values:
                unstored.append(address)
            else:
                _write(*self._place(address), values[address])
                self._restored.add(address)
        needed = (a for a in unstored if a not in redone and not self._is_scratch(a, probe))
        return failed or next(map(_name, needed), None)

    def _is_scratch(self, address: str, probe: Probe) -> bool:
        """Whether the coefficients always set a variable before they use it."""
        (record, key), sentinel = self._place(address), object()
        if not isinstance(record, records.Bindings | records.Attribute):
            return False
        with restoring_state(self._stepper), contextlib.suppress(Exception):
            for t in probe.times:
                _write(record, key, sentinel)
                evaluate_coefficients(probe, t)
                if _read(record, key) is sentinel:
                    return False
            return True
        return False

    def lost_iterator(self) -> str | None:
        """The name of an iterator whose position cannot be stored, or None.

        An unseeded random generator does not count, since its runs are not reproducible anyway.
        """
        name = self._unreadable
        if name is None or name.startswith("the unseeded generator"):
            return None
        return None if f"HiddenState 0 {name}" in self._addresses else name

    def _changed(self) -> Iterator[str]:
        for address, record in self._addresses.items():
            if not record.changed():
                continue
            found = [address]
            if isinstance(record, records.Bindings):
                found = [f"{address}|{_key_text(key)}" for key in record.changed_keys()]
            yield from (each for each in found if not _name(each).startswith(self._ignored))

    def _place(self, address: str) -> tuple[Record, Any]:
        """The record of an address and, for a dict or an object, the key in it."""
        record, _, key = address.partition("|")
        cpu = torch.device("cpu")
        return self._addresses[record], plain_data.decode(json.loads(key or "null"), [], cpu)


def evaluate_coefficients(probe: Probe, t: Tensor) -> None:
    """Call the drift and the diffusion on the probe, to see what they do to the model."""
    for coefficient in (drift_at, diffusion_at):
        coefficient(probe.model, t, probe.x, ProbeMeasure(probe.x))


def _addressed(found: list[Record]) -> dict[str, Record]:
    """Give each record an address that is the same in a later process."""
    addresses: dict[str, Record] = {}
    counts: collections.Counter[tuple[str, str]] = collections.Counter()
    merged: dict[int, records.Bindings] = {}
    for record in found:
        kind, name = type(record).__name__, record.name.replace("|", "/")
        if isinstance(record, records.Bindings) and record.keys is not None:
            # Each function has a record of the global variables that it names. Merge them.
            whole = merged.setdefault(id(record.holder), record)
            if whole is not record:
                whole.keys = {*(whole.keys or ()), *record.keys}
                whole.take()
                continue
            kind, name = "Globals", str(record.holder.get("__name__"))
        addresses[f"{kind} {counts[kind, name]} {name}"] = record
        counts[kind, name] += 1
    return addresses


def _digest(record: records.HiddenState) -> str:
    """A short text that identifies the state which ``record`` has taken."""
    state = pickle.loads(record.state) if isinstance(record.state, bytes) else record.state
    tensors: list[Tensor] = []
    digest = hashlib.sha256(json.dumps(plain_data.encode(state, tensors)).encode())
    for tensor in tensors:
        digest.update(tensor.cpu().numpy().tobytes())
    return digest.hexdigest()


def _key_text(key: Any) -> str:
    """A key of a dict as JSON. One that is not plain data becomes a list, which `_read` rejects."""
    tensors: list[Tensor] = []
    with contextlib.suppress(TypeError):
        data = plain_data.encode(key.item() if isinstance(key, np.generic) else key, tensors)
        if not tensors:
            return json.dumps(data)
    return json.dumps(["list", []])


def _name(address: str) -> str:
    """An address as the user knows it, such as ``Euler.model.calls``."""
    record, _, key = address.partition("|")
    return ".".join(filter(None, [record.split(" ", 2)[2], key.strip('"')]))


def _read(record: Record, key: Any) -> Any:
    """The present value at a place."""
    match record:
        case records.Bindings():
            return record.present().get(key, ABSENT)  # A list as the key raises TypeError.
        case records.Attribute():
            return record.present()
        case records.Items():
            return list(getattr(record.holder, "flat", record.holder))
        case records.ArrayContents():
            return record.array.copy()
        case records.TensorContents():
            return record.tensor.detach()
        case records.HiddenState():
            state = record.read()
            return pickle.loads(state) if isinstance(state, bytes) else state
    raise TypeError(f"A {type(record).__name__} cannot be stored.")


def _write(record: Record, key: Any, value: Any) -> None:
    """Write ``value`` in place, so that containers and tensors keep their identity."""
    wanted = copy.copy(record)
    match wanted:
        case records.Bindings():
            entries = {**wanted.present(), key: value}
            wanted.entries = {k: v for k, v in entries.items() if v is not ABSENT}
        case records.Attribute():
            wanted.value = value
        case records.Items():
            wanted.items = tuple(value)
        case records.HiddenState():
            wanted.state = pickle.dumps(value) if isinstance(wanted.state, bytes) else value
        case records.ArrayContents():
            wanted.array[...] = value
            return
        case records.TensorContents():
            if wanted.tensor.shape == value.shape:
                wanted.tensor.detach().copy_(value)
            else:
                wanted.tensor.data = value
            return
    if wanted.changed():
        wanted.restore()
