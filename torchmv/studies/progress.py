"""The finished parts of a study, so that an interrupted study can resume."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchmv.errors import AccuracyWarning, warn_caller
from torchmv.storage.checkpoint import Store
from torchmv.studies.accuracy_warnings import collecting_accuracy_warnings

_WARNINGS = "accuracy warnings at {}"


class Progress:
    """Keeps results and accuracy warnings in a checkpoint's store, or else in a dict."""

    def __init__(self, store: Store | dict[str, Tensor]) -> None:
        self._store = store
        self._messages: list[str] = []

    def compute(
        self, name: str, batches: Iterable[range], function: Callable[..., Tensor], *args: object
    ) -> Tensor:
        """Concatenate `function(*args, batch)` over batches of replicas, reusing stored results."""
        results = []
        for batch in batches:
            key = f"{name}, replicas {batch.start} to {batch.stop - 1}"
            if (result := self._store.get(key)) is None:
                with torch.no_grad():
                    result = function(*args, batch).to("cpu", torch.float64)
                self._store[key] = result
            results.append(result)
        return torch.cat(results)

    @contextmanager
    def hiding_warnings(self) -> Iterator[None]:
        """Hide accuracy warnings in the block, since coarse levels are inaccurate on purpose."""
        with collecting_accuracy_warnings() as self._messages:
            yield

    @contextmanager
    def saving_warnings(self, size: int) -> Iterator[None]:
        """Store the warnings hidden during the block under `size`, unless it has some already."""
        self._messages.clear()
        yield
        if self._messages and self._store.get(key := _WARNINGS.format(size)) is None:
            text = "\0".join(dict.fromkeys(self._messages))
            self._store[key] = torch.tensor(list(map(ord, text)), device="cpu")

    def warn(self, size: int) -> None:
        """Issue the warnings stored under `size`. Call this after `hiding_warnings` has ended."""
        if (codes := self._store.get(_WARNINGS.format(size))) is not None:
            for message in "".join(map(chr, codes.tolist())).split("\0"):
                warn_caller(message, AccuracyWarning)
