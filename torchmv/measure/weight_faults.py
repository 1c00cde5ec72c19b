"""Log-weights that make an integral NaN. The solver collects them when it repeats a failed step."""

import contextlib
import math
from collections.abc import Iterator
from contextvars import ContextVar

import torch
from torch import Tensor

from torchmv import _torch

_faults: ContextVar[list[str] | None] = ContextVar("faults of log-weights", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Give a list, which gains a message for each fault within the block."""
    faults: list[str] = []
    token = _faults.set(faults)
    try:
        yield faults
    finally:
        _faults.reset(token)


def note_undefined(call: str, logs: Tensor, atoms: Tensor, kept: Tensor | None = None) -> None:
    """Note log-weights ``(..., N, 1)`` that are NaN or +inf at a ``kept`` one of the ``atoms``."""
    if (faults := _faults.get()) is None:
        return
    bad = ~(logs < math.inf) & _is_moderate(atoms)
    bad = bad if kept is None else bad & kept
    with _torch.without_function_modes(), _torch.plain_tensors():
        bad, logs, atoms = map(_torch.unwrapped, (bad, logs, atoms))
        if not bad.any():
            return
        value = "NaN" if logs.expand_as(bad)[bad][0].isnan() else "+inf"
        atom = atoms.expand(*bad.shape[:-1], -1)[bad.squeeze(-1)][0].tolist()
    place = ", ".join([*(f"{z:.6g}" for z in atom[:6]), *["..."] * (len(atom) > 6)])
    faults.append(
        f"the log-weight in {call} is {value} at the atom ({place}), so the weights cannot be "
        "normalised. Check the objective or likelihood there. To leave such atoms out, return "
        "torch.where(w < torch.inf, w, -torch.inf) for the log-weight w."
    )


def note_empty(call: str, largest: Tensor, atoms: Tensor) -> None:
    """Note a replica whose ``largest`` log-weight is −inf."""
    if (faults := _faults.get()) is not None and _torch.any_set(
        (largest == -math.inf) & _is_moderate(atoms).all(-2, keepdim=True)
    ):
        faults.append(
            f"all log-weights in {call} are -inf, so they cannot be normalised. Keep them in "
            "logarithms, where they do not underflow; for a set that may be empty, use mu.where."
        )


def _is_moderate(atoms: Tensor) -> Tensor:
    """Which atoms have not blown up. Where one has, its log-weight is a symptom and no cause."""
    return (atoms.abs() < torch.finfo(atoms.dtype).max ** (1 / 3)).all(-1, keepdim=True)
