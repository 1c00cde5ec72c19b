"""Whether code that was not run may print, log, read a file or the clock, or draw a number."""

import logging
import re
import types
from collections.abc import Iterable, Mapping
from typing import Any

from torchmv.snapshot import inspection
from torchmv.snapshot.mentions import Mentions

_DRAWING = re.compile(
    r"\brand|[Dd]ropout|[Nn]ormal_?\b|[Bb]ernoulli|[Pp]oisson|multinomial|sample\b|rvs|choice|uniform"
    r"|gumbel|(?i:rrelu)|exponential|gauss\b|distributions|Attention|RNN|Script"
)
_READING = frozenset(
    {"load", "loadtxt", "genfromtxt", "fromfile", "read_csv"}
    | {"read", "read_text", "read_bytes", "readline", "readlines"}
)
_CLOCK = {"time", "perf_counter", "monotonic", "now"}
_INPUT = _READING | _CLOCK | {"input", "urandom", "secrets", "uuid4"}
_COMMUNICATING = _INPUT | (
    {"print", "pprint", "write", "logging", "info", "debug", "warn", "warning", "add_scalar"}
    | {"breakpoint", "set_trace", "open", "save", "sleep"}
)


class SideEffects:
    """Collects the builtins and library functions that the code of a walk may call.

    A name that the user's own objects define, such as ``self.input`` or ``self.load``, is none of
    these. The walk follows it, and so sees what it really is.
    """

    def __init__(self) -> None:
        self._mentioned: set[str] = set()
        self._library: set[str] = set()
        self._attributes: set[str] = set()
        self._defined: set[Any] = set()
        self._channels: set[str] = set()

    def note_code(self, code: Mentions, variables: Mapping[str, Any]) -> None:
        """Take in a user's function, with the values of its global and free ``variables``."""
        self._mentioned |= code.names | code.strings
        self._attributes |= code.attributes
        self._library |= code.imports | (code.variables - variables.keys())
        for root, *selected in code.lookups:
            if _belongs_to_a_library(variables.get(str(root))):
                self._library.update(name for name in selected if isinstance(name, str))

    def note_library(self, name: str) -> None:
        """Take in a module, a class or a function of a library."""
        self._library.add(name)

    def note_definitions(self, names: Iterable[Any]) -> None:
        """Take in the attributes of an object whose values the walk can follow."""
        self._defined.update(names)

    def note_machinery(self, value: object) -> None:
        """Take in a file, a logger or the like."""
        self._channels.update(dir(value))
        if isinstance(value, logging.Logger | logging.LoggerAdapter):
            self._library.add("logging")

    def may_draw(self) -> bool:
        """Whether the code mentions anything like a random draw. A false alarm costs nothing."""
        return _DRAWING.search(" ".join(self._mentioned | self._library)) is not None

    def may_communicate(self) -> bool:
        """Whether the code may print, log, stop in a debugger, or read a file or the clock."""
        return not _COMMUNICATING.isdisjoint(self._called())

    def inputs(self) -> set[str]:
        """The names by which the code may read a file, the clock or the like."""
        return self._called() & _INPUT

    def may_read_files(self) -> bool:
        return not _READING.isdisjoint(self._called())

    def _called(self) -> set[str]:
        """The names that may mean something in a library."""
        return self._library | (self._attributes - (self._defined - self._channels))


def _belongs_to_a_library(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return inspection.is_library(value.__name__.partition(".")[0])
    return isinstance(value, type) and inspection.is_library(inspection.package_of(value))
