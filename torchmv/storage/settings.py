"""The settings that a checkpoint stores, and their comparison with those of a later call."""

import json
from collections.abc import Collection, Mapping
from typing import Any

from torchmv.errors import warn_caller
from torchmv.storage.fingerprint import SPARSE, Defaulted, Private, differences, fingerprint
from torchmv.storage.older_files import OlderCode
from torchmv.storage.reached_code import GLOBAL, SEED, Code, ReachedCode

# A file with this setting describes private attributes.
_COMPLETE = "private attributes"
# This one lists the global data that the run has changed, such as a log or a cache. A file without
# it describes the code by the rules of `OlderCode`.
_CHANGED = "changed by the run"
_EMPTY = "0 items"


class Settings:
    """The ``given`` settings of a call, described as they are at its start."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given = {**given, _COMPLETE: Defaulted(True)}
        self._code = ReachedCode(self._given)
        self._lines = fingerprint(self._given, code=self._code)
        self._changed: set[str] = set()

    def to_store(self) -> dict[str, str]:
        """The lines of the start, and a list of the global data that has changed since."""
        if any(GLOBAL in name for name in self._lines):
            now = fingerprint(self._given, code=self._code)
            self._changed |= {k for k, v in self._lines.items() if GLOBAL in k and now.get(k) != v}
        return self._lines | {_CHANGED: json.dumps(sorted(self._changed))}

    def comparable(
        self, stored: Mapping[str, str], excused: Collection[str], is_empty: bool
    ) -> tuple[dict[str, str], dict[str, str]]:
        """The ``stored`` lines and the present ones, without those that may differ.

        Args:
            excused: further names that may differ, members included.
            is_empty: whether the file holds no result yet.
        """
        code: Code = self._code if _CHANGED in stored else OlderCode()
        lines = self._lines if _CHANGED in stored else fingerprint(self._given, code=code)
        self._changed = set(json.loads(stored.get(_CHANGED, "[]")))
        names = {_CHANGED, *excused, *self._changed}
        names |= {name for name in stored if GLOBAL in name and is_empty}
        names |= {name for name in {*stored, *lines} if name.endswith(SEED)}
        if lines.keys() - stored.keys():
            # A class may gain an argument without refusing the files from before.
            kinds = [Defaulted] if _COMPLETE in stored else [Defaulted, Private]
            names |= lines.keys() - fingerprint(self._given, kinds, code).keys() - stored.keys()
        # An older file describes a large sparse tensor by its dense form, if that fitted.
        sparse = [name for name, text in lines.items() if text.startswith(SPARSE)]
        names |= {name for name in sparse if not stored.get(name, SPARSE).startswith(SPARSE)}
        return _without(stored, names), _without(lines, names)

    def warn_of_uncompared(self, stored: Mapping[str, str]) -> None:
        """Warn of all that may have been edited since the file was written, without a refusal."""
        remedy = "remove the checkpoint, since its results come from the earlier values."
        if names := sorted(self._code.uncompared):
            warn_caller(
                f"The run reads {' and '.join(names)}, which a checkpoint cannot compare. Keep "
                f"such data in an attribute, as numbers or arrays. If it has changed, {remedy}"
            )
        seeds = [name for name in stored if name.endswith(SEED) and name in self._lines]
        old, new = ({name: lines[name] for name in seeds} for lines in (stored, self._lines))
        if found := differences(old, new, "{} was {} and is now {}"):
            warn_caller(
                f"The run goes on with the random generators in its checkpoint, which had other "
                f"seeds ({found}). To use the new seeds, {remedy}"
            )
        start = {name: stored[name] for name in self._changed if stored.get(name, _EMPTY) != _EMPTY}
        present = {name: self._lines.get(name, "not set") for name in start}
        if found := differences(start, present, "{} was {} and is now {}"):
            warn_caller(
                f"The run that is resumed changes global data, and began with other values "
                f"({found}). If you have edited them, {remedy}"
            )


def _without(settings: Mapping[str, str], names: Collection[str]) -> dict[str, str]:
    prefixes = tuple(f"{name}." for name in names)
    return {name: text for name, text in settings.items() if not f"{name}.".startswith(prefixes)}
