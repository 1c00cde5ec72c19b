"""Resuming from the checkpoints of earlier releases.

Those releases found a model's code and state from fixed lists of names, and their files can be
compared and applied only by the same rules. The rules below are thus a format, and never change.

The oldest files hold no state of the model, and later ones only what their lists reached. A file
describes any other state as it was after some trial evaluations, and not as it was given.
"""

import types
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchmv.checks.probe import Probe
from torchmv.errors import warn_caller
from torchmv.model import KineticSDE
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import Snapshot, inspection, restore, restoring_state
from torchmv.snapshot.mentions import Mentions, mentions
from torchmv.snapshot.records import Record
from torchmv.snapshot.walk import Walk
from torchmv.storage.fingerprint import fingerprint
from torchmv.storage.model_state import evaluate_coefficients
from torchmv.storage.reached_code import CONSTANTS, is_library, plain


class OlderCode:
    """The code that the settings of an older file describe."""

    max_depth = 12

    def class_members(self, kind: type) -> dict[str, Any]:
        bases = [base for base in reversed(kind.__mro__) if not is_library(base)]
        defined = {name: plain(member) for base in bases for name, member in vars(base).items()}
        reached: dict[str, Any] = {}
        pending = ["drift", "diffusion", "common_diffusion", "forward", "__call__", "draw"]
        pending += ["noise", "commutative", "constant_coordinates"]
        pending += ["force", "friction", "temperature"] if issubclass(kind, KineticSDE) else []
        while pending:
            if (name := pending.pop()) in defined and name not in reached:
                reached[name] = defined[name]
                if isinstance(reached[name], types.FunctionType):
                    pending += _names(reached[name].__code__)
        return reached

    def global_members(self, function: types.FunctionType) -> dict[str, Any]:
        named = {name: function.__globals__.get(name) for name in _names(function.__code__)}
        return {name: value for name, value in named.items() if isinstance(value, CONSTANTS)}

    def with_other_members(self, value: Any, members: Mapping[Any, Any]) -> Mapping[Any, Any]:
        return members


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]


class OlderWalk(Walk):
    """The walk that gave a model's state its addresses in an older file."""

    def __init__(self, roots: Sequence[Any]) -> None:
        listed = ("drift", "diffusion", "common_diffusion", "stiff_drift", "forward")
        super().__init__(roots, names=listed)

    def missed(self) -> list[Record]:
        """Records of the state that only other entry points reach, and that no older file has."""
        known = len(self.records)
        self.names.update(*map(inspection.entry_points, self._classes))
        self._follow_named()
        self._visit_pending()
        return self.records[known:]

    def _entry_points(self, kind: type) -> frozenset[str]:
        return frozenset()

    def _constructors(self, name: str, kind: type) -> list[Any]:
        is_read = self.is_users(inspection.package_of(kind)) and not issubclass(kind, nn.Module)
        return [vars(kind).get("__init__")] if is_read else []

    def _mentions(self, code: types.CodeType) -> Mentions:
        """Any name was taken for a global variable and for a module too."""
        found = mentions(code)
        return replace(found, variables=found.names, imports=found.names)


def lacks_state(parts: Mapping[str, Tensor]) -> bool:
    """Whether these parts come from one of the oldest files, or from one that holds no step yet."""
    return "processes" not in parts


def changed_by_trials(stepper: Stepper, probe: Probe, parts: Mapping[str, Tensor]) -> set[str]:
    """The settings that the release which wrote ``parts`` did not undo after its trials."""
    before = fingerprint({"stepper": stepper}, code=OlderCode())
    with restoring_state(stepper):
        undone = [] if lacks_state(parts) else OlderWalk([stepper]).records
        evaluate_coefficients(probe, probe.times[0])
        restore(undone)
        after = fingerprint({"stepper": stepper}, code=OlderCode())
    return {name for name in {**before, **after} if before.get(name) != after.get(name)}


def warn_of_lost_state(stepper: Stepper, probe: Probe) -> None:
    """Warn if the model has a state, which the oldest files cannot put back."""
    with restoring_state(stepper):
        before = Snapshot(stepper.model)
        evaluate_coefficients(probe, probe.times[0])
        name = before.changed()
    if name is not None:
        warn_of_loss(name)


def warn_of_loss(name: str) -> None:
    warn_caller(
        f"The model changes {name} as it runs, but the checkpoint comes from an earlier "
        "release of torchmv, which did not store that. If the coefficients depend on it, the "
        "result will differ from that of an uninterrupted run; remove the file to start anew."
    )
