"""What runs inside a worker process."""

import contextlib
import functools
import importlib
import math
import os
import platform
import resource
import sys
import time
import traceback
from dataclasses import dataclass, replace
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil

from benchmarks import agreement
from benchmarks.peers import PEERS
from benchmarks.problem import Problem, Runner, Unavailable

_PACKAGES = (
    "torchmv",
    "torch",
    "numpy",
    "scipy",
    "numba",
    "jax",
    "diffrax",
    "torchsde",
    "sdeint",
    "pykeops",
)


def start() -> None:
    """Keep what libraries print out of the tables."""
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())


def cause(error: Exception) -> str:
    """One line for a table. The traceback goes to standard error."""
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}".splitlines()[0]


def machine(device: str) -> dict:
    """The hardware and the versions."""
    import torch

    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    if device not in (devices := ["cpu", *["cuda"] * bool(gpus), *gpus]):
        raise ValueError(f"--device must be one of {devices} on this machine, got {device!r}")
    versions = {"Python": platform.python_version()}
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "cpu": _proc("cpuinfo", "model name") or platform.processor(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "threads": torch.get_num_threads(),
        "gpu": None if device == "cpu" else torch.cuda.get_device_name(device),
        "load": os.getloadavg()[0],
        "versions": versions,
    }


@functools.cache
def runner(peer: str, problem: Problem) -> Runner:
    module, function = PEERS[peer].builder.split(".")
    try:
        build = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)
        return build(problem)
    except ModuleNotFoundError as error:
        if PEERS[peer].ours:
            raise
        raise Unavailable(f"{error.name} is not installed") from error


def forget() -> None:
    runner.cache_clear()


def reference(problem: Problem, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The increments of seed 0, and the result of plain, eager torchmv on them."""
    from benchmarks.peers import torchmv_solve

    return torchmv_solve.increments(problem, steps), runner("torchmv", plain(problem))(steps, 0)


def plain(problem: Problem) -> Problem:
    return replace(problem, compile=False, recompute=False)


def check(peer: str, problem: Problem, dW: np.ndarray, expected: np.ndarray) -> float:
    """The difference from the reference. This also warms the peer up."""
    run, steps = runner(peer, problem), len(dW)
    tolerance = PEERS[peer].tolerance or agreement.ROUND_OFF[problem.dtype]
    difference = agreement.check_paths(run(steps, 0, dW), expected, tolerance)
    # The particles of a small system are too few and too dependent to be a sample.
    if not (PEERS[peer].ours or problem.trains or problem.particles < 100):
        agreement.check_law(run(steps, 1) - problem.initial(), expected - problem.initial())
    return difference


def clock(peer: str, problem: Problem, steps: int, seed: int) -> float:
    """The seconds of one whole call."""
    run = runner(peer, problem)
    start = time.perf_counter()
    result = run(steps, seed)
    seconds = time.perf_counter() - start
    if not np.isfinite(result).all():
        raise agreement.Disagreement(f"the result of {steps} steps is not finite")
    return seconds


def calibrate(peer: str, problem: Problem, steps: int, seconds: float) -> int:
    """A number of steps, from ``steps`` upwards, at which a warm call takes ``seconds`` or more."""
    while True:
        taken = min(clock(peer, problem, steps, 0) for _ in range(1 + PEERS[peer].compiles))
        if taken >= seconds:
            return steps
        steps = 2 * math.ceil(steps * min(1.25 * seconds / taken, 100) / 2)


@dataclass(frozen=True)
class Footprint:
    """Bytes at the peak, and above the level before the run. On a GPU they are the device's."""

    peak: int
    added: int
    seconds: list[float]
    result: np.ndarray


def footprint(problem: Problem, steps: int, warm_steps: int = 0, repeats: int = 1) -> Footprint:
    """The memory of one torchmv run in a fresh process, and the time of ``repeats`` of them.

    Without a warm-up the peak includes the interpreter, the imports and the compilation.
    """
    import torch

    run, on_gpu = runner("torchmv", problem), problem.device != "cpu"
    if warm_steps:
        run(warm_steps, 0)
        with contextlib.suppress(OSError):  # where the peak cannot be reset, `added` errs upwards
            Path("/proc/self/clear_refs").write_text("5")
    before = psutil.Process().memory_info().rss
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(problem.device)
        before = torch.cuda.memory_allocated(problem.device)
    start = time.perf_counter()
    result = run(steps, 0)
    seconds = [time.perf_counter() - start]
    peak = torch.cuda.max_memory_allocated(problem.device) if on_gpu else _peak_resident()
    seconds += [clock("torchmv", problem, steps, seed) for seed in range(1, repeats)]
    return Footprint(peak, peak - before, seconds, result)


def _peak_resident() -> int:
    # Linux's getrusage starts from the parent's peak. That of macOS counts bytes.
    if peak := _proc("self/status", "VmHWM"):
        return 1024 * int(peak.split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _proc(file: str, key: str) -> str | None:
    path = Path("/proc", file)
    lines = path.read_text().splitlines() if path.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(key)), None)
