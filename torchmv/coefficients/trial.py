"""Evaluating a model without any lasting effect."""

import contextlib
from collections.abc import Iterator

from torchmv import _torch
from torchmv.derivatives.roots import values_only
from torchmv.snapshot import Snapshot, restoring_state


@contextlib.contextmanager
def trial(model: object, stepper: object = None) -> Iterator[Snapshot]:
    """Undo the block's changes to ``model`` and to random generators, but not to ``stepper``."""
    with restoring_state(model, besides=stepper) as state, values_only():
        _torch.note_scripts(state.scripts)
        yield state
