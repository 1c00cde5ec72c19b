"""Resuming from a checkpoint that was written before checkpoints stored a model's state.

Such a file describes the model as it was after some trial evaluations, and not as it was given.
"""

import warnings
from collections.abc import Mapping

from torch import Tensor

from torchmv.checks.probe import Probe
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import Snapshot, restoring_state
from torchmv.storage.fingerprint import fingerprint
from torchmv.storage.model_state import evaluate_coefficients


def is_older(parts: Mapping[str, Tensor]) -> bool:
    """Whether these parts come from such a file, or from one that holds no step yet."""
    return "processes" not in parts


def changing_settings(stepper: Stepper, probe: Probe) -> set[str]:
    """The names of the settings that an evaluation of the model changes."""
    before = fingerprint({"stepper": stepper})
    with restoring_state(stepper):
        evaluate_coefficients(probe, probe.times[0])
        after = fingerprint({"stepper": stepper})
    return {name for name in {**before, **after} if before.get(name) != after.get(name)}


def warn_of_lost_state(stepper: Stepper, probe: Probe) -> None:
    """Warn if the model has a state, which such a file cannot put back."""
    with restoring_state(stepper):
        before = Snapshot(stepper.model)
        evaluate_coefficients(probe, probe.times[0])
        name = before.changed()
    if name is not None:
        warnings.warn(
            f"The model changes {name} as it runs, but the checkpoint comes from an earlier "
            "release of torchmv, which did not store that. If the coefficients depend on it, the "
            "result will differ from that of an uninterrupted run; remove the file to start anew.",
            RuntimeWarning,
            stacklevel=2,
        )
