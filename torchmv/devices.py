"""What differs between devices: the sizes that suit each, and whether one can be used at all."""

import functools
import warnings
from dataclasses import dataclass

import torch

NO_MPS = "Apple's MPS has no float64, in which the time and the noise of every run are computed."


@dataclass
class Tuning:
    """The sizes and rough costs for one kind of device. They change values by rounding at most.

    Attributes:
        step, number, pair: the seconds of an eager step, and of each number drawn and pair in it.
        call, element: the seconds of a replayed operation, and of each element of its result.
        compilation: the seconds that Inductor takes for a new model.
        noise_block: the numbers that are drawn at once, for as many steps as that covers.
        noise_tile: the pairs of normals that tensor operations compute at once.
        pair_tile: the numbers in a tile of pairs in an eager step.
        untiled_pairs: the numbers up to which a compiled step evaluates all pairs at once.
        compiled_tile: about the numbers in a compiled tile of pairs, which has at least 61 rows.
        fuses_pairs: whether a compiled step tries to sum over all pairs in one kernel first.
        runs_cpp: whether Inductor writes C++ for it, in which whole loops can run.
        checked_work: the numbers or pairs in a step from which a run is checked more often.
    """

    step: float
    number: float
    pair: float
    call: float
    element: float
    compilation: float
    noise_block: int
    noise_tile: int
    pair_tile: int
    untiled_pairs: int
    compiled_tile: int
    fuses_pairs: bool
    runs_cpp: bool
    checked_work: int


# Blocks and tiles stay in the cache. For one of noise, PyTorch does not wake other threads.
CPU = Tuning(
    step=4e-4,
    number=8e-8,
    pair=1e-8,
    call=2e-6,
    element=4e-10,
    compilation=15.0,
    noise_block=2**18,
    noise_tile=2**15,
    pair_tile=2**17,
    untiled_pairs=2**20,
    compiled_tile=0,
    fuses_pairs=False,
    runs_cpp=True,
    checked_work=2**15,
)
# These are estimates, from 10 µs for a launch and 1 TB/s of memory traffic. Blocks and tiles are
# large enough to outlast their launches.
GPU = Tuning(
    step=1e-3,
    number=2e-9,
    pair=1e-10,
    call=1e-5,
    element=2e-11,
    compilation=15.0,
    noise_block=2**22,
    noise_tile=2**20,
    pair_tile=2**24,
    untiled_pairs=2**24,
    compiled_tile=2**24,
    fuses_pairs=True,
    runs_cpp=False,
    checked_work=2**21,
)


def tuning(device: torch.device | str) -> Tuning:
    return CPU if torch.device(device).type == "cpu" else GPU


def runs_cpp(device: torch.device) -> bool:
    return tuning(device).runs_cpp


def require_supported(device: torch.device | str) -> None:
    """Refuse a device on which no run can work."""
    if torch.device(device).type == "mps":
        raise ValueError(f"The device mps is not supported. {NO_MPS} Use the CPU.")


@functools.cache
def why_unusable(device: torch.device) -> str | None:
    """Why PyTorch cannot compute on ``device``, or None if it can.

    A GPU is counted even if its driver is too old, or if this build has no kernels for it.
    """
    if device.type != "cuda":
        return None
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        return f"PyTorch sees {count} GPUs"
    try:
        with warnings.catch_warnings(action="ignore"):  # They repeat the error.
            torch.ones(1, device=device).add(1).item()
    except (RuntimeError, AssertionError) as error:
        first_line = str(error).strip().partition("\n")[0]
        return f"PyTorch cannot use the GPU ({first_line})"
    return None
