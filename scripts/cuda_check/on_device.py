"""The checks on a real device."""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import torch

import torchmv as mv
from cuda_check.cases import Case, print_table
from torchmv import devices

STEPS = 8
# So many particles have more pairs than a GPU evaluates at once.
MANY = 6000
COLUMNS = ("eager", "default", "compiled", "resumed", "host waits in a compiled step")


class Stopped(Exception):
    """Ends a run halfway."""


def check(name: str, cases: list[str]) -> int:
    device = torch.device(name)
    if cause := devices.why_unusable(device):
        sys.exit(f"error: {cause}. Without a GPU, add --interpret.")
    kind = torch.cuda.get_device_name(device) if device.type == "cuda" else name
    print(f"The largest differences from the CPU on {kind}, with PyTorch {torch.__version__}:\n")
    warnings.simplefilter("ignore", mv.AccuracyWarning)
    return print_table(COLUMNS, cases, lambda case: _cells(case, device))


def _cells(case: Case, device: torch.device) -> list[str]:
    x0 = case.particles(MANY if case.pairwise else None)
    steps = STEPS if case.pairwise else 16 * STEPS  # A default run of this length is replayed.
    expected, x0 = case.run(x0, steps, compile=False), x0.to(device)
    runs = [case.run(x0, steps, compile=mode) for mode in (False, "auto", True)]
    cells = [f"{case.gap(run, expected):.0e}" for run in runs]
    cells.append("" if case.gradient else _resumed(case, x0, steps, runs[-1]))
    if device.type != "cuda":
        return [*cells, ""]
    return [*cells, f"{(_waits(case, x0, 2 * STEPS) - _waits(case, x0, STEPS)) / STEPS:g}"]


def _resumed(case: Case, x0: torch.Tensor, steps: int, whole: list[torch.Tensor]) -> str:
    def stop(step: int, t: float, x: torch.Tensor) -> None:
        if step > steps // 2:
            raise Stopped

    with tempfile.TemporaryDirectory() as folder:
        checkpoint = mv.Checkpoint(Path(folder, "checkpoint.pt"), every=steps // 2)
        with contextlib.suppress(Stopped):
            case.run(x0, steps, compile=True, checkpoint=checkpoint, callback=stop)
        gap = case.gap(case.run(x0, steps, compile=True, checkpoint=checkpoint), whole)
    return f"{gap:.0e}" if gap else "identical"


def _waits(case: Case, x0: torch.Tensor, steps: int) -> int:
    """How often a whole call makes the host wait."""
    case.run(x0, steps, compile=True)
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            case.run(x0, steps, compile=True)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    return sum("synchroniz" in str(warning.message) for warning in caught)
