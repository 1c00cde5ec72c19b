"""Keep the accuracy warnings of a study's finest level, and drop those of its coarse levels."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchmv.errors import AccuracyWarning
from torchmv.studies.progress import Parts


@contextmanager
def collecting_accuracy_warnings() -> Iterator[list[str]]:
    """Collect the text of each `AccuracyWarning` in place of showing it. Other warnings pass."""
    messages: list[str] = []
    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        show = warnings.showwarning

        def collect(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, AccuracyWarning):
                messages.append(str(message))
            else:
                show(message, category, *place)

        warnings.showwarning = collect  # type: ignore[assignment]
        yield messages


class Cautions:
    """The accuracy warnings of each size, kept with the parts so that a resumed study has them."""

    def __init__(self, parts: Parts, messages: list[str]) -> None:
        self._parts, self._messages = parts, messages

    @contextmanager
    def at(self, size: int) -> Iterator[None]:
        """Keep the warnings of the solve in the block, unless this size has some already."""
        self._messages.clear()
        yield
        if self._messages and self._parts.get(_name(size)) is None:
            text = "\0".join(dict.fromkeys(self._messages))
            self._parts[_name(size)] = torch.tensor(list(map(ord, text)), device="cpu")

    def warn(self, size: int, stacklevel: int = 1) -> None:
        """Give the warnings of `size`. Call this after the collecting has ended."""
        if (codes := self._parts.get(_name(size))) is not None:
            for message in "".join(map(chr, codes.tolist())).split("\0"):
                warnings.warn(message, AccuracyWarning, stacklevel=stacklevel + 1)


def _name(size: int) -> str:
    return f"accuracy warnings at {size}"
