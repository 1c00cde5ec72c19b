"""How the user spelled each value that was read as a number or a truth value."""

import re
from collections.abc import Iterator
from typing import Any

import yaml
from omegaconf import OmegaConf

from torchmv.cli.launch import Launch, as_written, parse_overrides
from torchmv.cli.quoting import scalars
from torchmv.cli.sources import yaml_text

Key = tuple[str, ...]
_WORD = re.compile(r"""(?:'[^']*'|"[^"]*"|[^\s\[\]{},:'"])+""")


def may_be_label(value: Any) -> bool:
    """Whether `value` is a number or a truth value, as which YAML reads some labels."""
    return type(value) in (int, float, bool)


def leaves(node: Any, key: Key = ()) -> Iterator[tuple[Key, Any]]:
    """The scalars in nested lists and dicts, with their keys."""
    if not isinstance(node, list | dict):
        yield key, node
        return
    for name, item in node.items() if isinstance(node, dict) else enumerate(node):
        yield from leaves(item, (*key, str(name)))


class Spellings:
    """Looks a value up on the command line, and then in the job's YAML files."""

    def __init__(self, launch: Launch) -> None:
        self._launch = launch

    def of(self, key: Key, value: Any) -> str | None:
        """The text that gave `value` at `key`, or None if that is unknown or ambiguous."""
        for source in (self._on_command_line, self._in_files):
            if texts := {text for text, read in source(key) if repr(read) == repr(value)}:
                return texts.pop() if len(texts) == 1 else None
        return None

    def _on_command_line(self, key: Key) -> Iterator[tuple[str, Any]]:
        for argument in self._launch.typed:
            name, _, text = argument.partition("=")
            parts = tuple(name.lstrip("+").split("."))
            if key[: len(parts)] != parts:
                continue
            words = _WORD.findall(text)
            (override,) = parse_overrides([argument])
            if override.is_sweep_override() or not isinstance(override.value(), list):
                chosen = words
            else:  # equal numbers in one list can have different spellings
                keys = [each for each, _ in leaves(override.value(), parts)]
                paired = len(keys) == len(words) and key in keys
                chosen = [words[keys.index(key)]] if paired else words
            for word in chosen:
                if re.fullmatch(r"[\w.+-]+", word, re.ASCII):
                    yield word, parse_overrides([f"key={word}"])[0].value()

    def _in_files(self, key: Key) -> Iterator[tuple[str, Any]]:
        for file in (file for name in self._launch.files for file in self._launch.find(name)):
            root = yaml.compose(yaml_text(file)[0], Loader=yaml.SafeLoader)
            for path, node, is_key in scalars(root):
                # A file's package puts further names before those in the file.
                if not is_key and key[-len(path) :] == path:
                    yield node.value, as_written(OmegaConf.create(f"key: {node.value}"))["key"]
