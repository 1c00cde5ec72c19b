"""Restore the text of labels such as 1e3, 007 and no, which YAML reads as other types."""

import inspect
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from typing import Any

from torchmv.cli.errors import ConfigError
from torchmv.cli.launch import Launch
from torchmv.cli.settings import Settings
from torchmv.cli.spellings import Key, Spellings, leaves, may_be_label
from torchmv.cli.targets import locate
from torchmv.cli.type_checks import keyword_annotations, union_members

_REFERENCE = re.compile(r"\$\{\s*([\w.]+)\s*\}")


def with_labels(
    values: Mapping[str, Any], written: Mapping[str, Any], launch: Launch
) -> tuple[dict[str, Any], list[str]]:
    """The resolved `values` with their labels as they were typed, and notes on doubtful ones.

    `written` still has the interpolations. This imports the targets, whose annotations say
    which values are text.
    """
    labels = _Labels(written, Spellings(launch))
    restored = labels.arguments((), values, Settings)
    labels.note_interpolations()
    return restored, labels.notes


class _Labels:
    def __init__(self, written: Mapping[str, Any], spellings: Spellings) -> None:
        self.written, self.spellings = dict(leaves(written)), spellings
        self.notes: list[str] = []

    def arguments(self, key: Key, node: Mapping[Any, Any], target: Callable[..., Any]) -> Any:
        """Restore the labels in `node`, which holds the keyword arguments of `target`."""
        annotations = keyword_annotations(target, complete=False) or {}
        result = {}
        for name, value in node.items():
            place, annotation = (*key, str(name)), annotations.get(name, Any)
            if not key and str(name).startswith("_"):
                result[name] = self._user_key(place, value)
                continue
            if annotation is Any and may_be_label(value) and _has_text_default(target, name):
                self._note_if_changed(place, value, "")
            result[name] = self.restored(place, value, annotation)
        return result

    def restored(self, key: Key, value: Any, annotation: Any) -> Any:
        members = union_members(annotation) or (annotation,)
        if isinstance(value, dict):
            if "_target_" in value:
                with suppress(ConfigError):  # it is reported when the node is built
                    return self.arguments(key, value, locate(".".join(key), value))
            inner = _element(members, (Mapping, dict), -1)
            return {k: self.restored((*key, str(k)), v, inner) for k, v in value.items()}
        if isinstance(value, list):
            inner = _element(members, (Sequence, list, tuple), 0)
            return [self.restored((*key, str(k)), v, inner) for k, v in enumerate(value)]
        if not may_be_label(value) or not any(map(_is_text, members)):
            return value
        others = set(members) - {int, types.NoneType}
        if any(not _is_text(each) and _may_take(each, value) for each in others):
            return value
        text = self._spelling(key, value)
        # Where a position may stand for a name, a plain whole number is the position.
        if text is None or int in members and text == str(value) and type(value) is int:
            return value
        return text

    def note_interpolations(self) -> None:
        """Note the user's own keys that go into a text, where they may be labels or numbers."""
        inserted = {
            tuple(name.split("."))
            for text in self.written.values()
            if isinstance(text, str) and not _REFERENCE.fullmatch(text)
            for name in _REFERENCE.findall(text)
            if name.startswith("_")
        }
        for key in sorted(inserted):
            if may_be_label(value := self.written.get(key)):
                self._note_if_changed(key, value, " and goes into a text in that form")

    def _note_if_changed(self, key: Key, value: Any, consequence: str) -> None:
        if text := self._other_spelling(key, value):
            name = ".".join(key)
            self.notes.append(
                f"{name}={text} was read as {value}{consequence}; if it is a label, quote it: "
                f"\"{name}='{text}'\""
            )

    def _spelling(self, key: Key, value: Any) -> str | None:
        """The text of `value`, found through any interpolations that lead to `key`."""
        for _ in range(len(self.written)):
            if may_be_label(self.written.get(key)):
                return self.spellings.of(key, value)
            end = next(n for n in range(len(key), -1, -1) if key[:n] in self.written or not n)
            if not (match := _REFERENCE.fullmatch(str(self.written.get(key[:end])))):
                break
            key = (*match[1].split("."), *key[end:])
        return None

    def _user_key(self, key: Key, value: Any) -> Any:
        """Keep the spelling of a `_key` that no interpolation uses, as it only labels the run."""
        used = any("${" in str(each) and key[0] in str(each) for each in self.written.values())
        if used or not may_be_label(value):
            return value
        return self._other_spelling(key, value) or value

    def _other_spelling(self, key: Key, value: Any) -> str | None:
        """The text of `value`, if the value is not printed like it."""
        text = self._spelling(key, value)
        return None if text is None or text.lower() == str(value).lower() else text


def _element(members: Sequence[Any], origins: tuple[type, ...], position: int) -> Any:
    """The annotation of a container's entries, or Any if they are of several kinds."""
    for member in members:
        origin, arguments = typing.get_origin(member), typing.get_args(member)
        if origin in origins and arguments:
            mixed = origin is tuple and len(set(arguments) - {...}) > 1
            return Any if mixed else arguments[position]
    return Any


def _is_text(annotation: Any) -> bool:
    kind = typing.get_origin(annotation) or annotation
    return kind is str or isinstance(kind, type) and issubclass(kind, PathLike)


def _may_take(annotation: Any, value: Any) -> bool:
    """Whether a number or a truth value may be meant as this type, such as a tensor."""
    if typing.get_origin(annotation) in (Sequence, list, tuple, Mapping, dict):
        return False
    return type(value) is bool if annotation is bool else True


def _has_text_default(target: Callable[..., Any], name: str) -> bool:
    with suppress(ValueError, TypeError, KeyError):
        return isinstance(inspect.signature(target).parameters[name].default, str)
    return False
