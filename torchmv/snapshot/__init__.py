"""The Python state of a model: all that its code can read or write, apart from its arguments.

A `Snapshot` tells whether a step changes the model, in which case one trace cannot serve all steps,
and whether a callback has changed it. It also restores the state, to repeat a step or undo a trial.
"""

from __future__ import annotations

import contextlib
import copy
import threading
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor

from torchmv import _torch
from torchmv.errors import warn_caller
from torchmv.snapshot import records
from torchmv.snapshot.generators import global_generators
from torchmv.snapshot.walk import Walk

# These are the values of ``most`` around a trial evaluation, and for a snapshot in every step.
TRIAL, STEP = 2**18, 2**14


class Snapshot:
    """The values that ``roots`` can reach, and the states of the global random generators.

    Args:
        besides: an object to leave out.
        earlier: a snapshot whose copies of unchanged tensors and arrays are shared.
        generators: False leaves out the global random generators.
        most: a size limit, in numbers, that saves time. Larger tensors, arrays and containers are
            watched for changes, but neither copied nor searched.

    Attributes:
        tensors: the tensors that were reached.
        modules: the instances of `nn.Module` that were reached.
        contents: the records of tensors and arrays, by their ids.
        scripts: the TorchScript modules and functions that were reached.
        incomplete: whether a reached object may change without this snapshot noticing.
        effects: whether the code seems to print, to log, or to read a file or the clock.
        unreadable: the name of a source of changing values that has no readable state, or None.
    """

    def __init__(
        self,
        *roots: Any,
        besides: object = None,
        earlier: Snapshot | None = None,
        generators: bool = True,
        most: int | None = None,
    ) -> None:
        with _torch.plain_tensors():
            walk = Walk(roots, besides, {} if earlier is None else earlier.contents, most)
            self._reached = walk.records
            self._may_draw = walk.effects.may_draw()
            # The generators of NumPy and Python are slow to read, so skip them if they are unused.
            needed = most is None or self._may_draw or walk.incomplete
            self._records = walk.records + (global_generators(needed) if generators else [])
        self.contents: dict[int, records.Record] = walk.contents
        self.tensors: list[Tensor] = walk.tensors
        self.modules = walk.modules
        self.scripts, self.unreadable = walk.scripts, walk.unreadable
        self.incomplete = walk.incomplete
        self.effects = walk.effects

    def with_tensors(self, tensors: Iterable[Tensor]) -> Snapshot:
        """This snapshot without the global generators, and with the state of ``tensors``."""
        other: Snapshot = copy.copy(self)
        with _torch.plain_tensors():
            new = (x for x in tensors if id(x) not in self.contents)
            more = [records.TensorContents("input", x) for x in new]
        other._records = other._reached = self._reached + more
        return other

    def changed(self) -> str | None:
        """The name of something that has changed since, or None."""
        with _torch.plain_tensors():
            return next((record.describe() for record in self._records if record.changed()), None)

    def changed_besides_training(self) -> bool:
        """Whether anything has changed but the values of tensors that take a gradient."""
        with _torch.plain_tensors():
            return any(record.changed_besides_training() for record in self._records)

    def restore(self) -> None:
        """Put back what has changed, except in running generators. Warn of what is too large."""
        restore(self._restorable())
        with _torch.plain_tensors():
            lost = [each.name for each in self._reached if not each.has_copy and each.changed()]
        if lost:
            warn_caller(
                f"A trial evaluation has changed {lost[0]}, which is too large to be put back. If "
                "the coefficients depend on it, the result is affected. Assign a new value instead "
                "of writing in place, or make the change in a callback."
            )

    def warn_of_inputs(self) -> None:
        """Warn that compiled steps do not repeat the code's reading of a file or the clock."""
        if names := sorted(self.effects.inputs()):
            warn_caller(
                f"The model seems to read a file or the clock ({', '.join(names)}), and a recorded "
                "or compiled run does so only once. Pass compile=False if the values change during "
                "the run, or else read them before it."
            )

    def _restorable(self) -> list[records.Record]:
        """The records, without the global generators if only another thread can have used them."""
        ours = self._may_draw or threading.active_count() == 1
        return self._records if ours else self._reached

    @contextlib.contextmanager
    def revisited(self) -> Iterator[None]:
        """Go back to this state for the length of a block, and then return to the present."""
        # An object that was replaced since is reached through this snapshot alone.
        with _torch.plain_tensors():
            present = [record.renewed() for record in self._restorable()]
        self.restore()
        try:
            yield
        finally:
            restore(present)


def restore(noted: list[records.Record]) -> None:
    """Put back what has changed since these records were made."""
    with _torch.plain_tensors():
        for record in noted:
            if record.changed():
                record.restore()


@contextlib.contextmanager
def restoring_state(
    *roots: Any, besides: object = None, most: int | None = TRIAL
) -> Iterator[Snapshot]:
    """Undo what the block does to ``roots`` and to the global random generators."""
    before = Snapshot(*roots, besides=besides, most=most)
    try:
        with _torch.without_autocast_cache(), _torch.without_saved_tensor_hooks():
            yield before
    finally:
        before.restore()
