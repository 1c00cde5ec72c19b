"""Collect accuracy warnings, to report them later or to drop them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchmv.errors import AccuracyWarning


@contextmanager
def collecting_accuracy_warnings() -> Iterator[list[str]]:
    """Collect the text of each `AccuracyWarning` instead of showing it. Other warnings pass."""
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
