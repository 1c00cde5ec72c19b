"""The memory of large and of long runs, and the efficiency of two processes.

    python scripts/benchmark_large.py [memory] [efficiency] [--eager]

Every case is the paper's Example 3 under Scheme 1 with the Lions term, in float64, in processes of
its own. Memory is the peak resident size after a quarter of the steps and after all of them.
Efficiency is the time of one process over twice that of two, on the same system with one thread
each, over gloo on the loopback device. It needs two idle cores.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import torch.distributed as dist

import torchmv as mv

SHARED_PARTICLES = 2 * 10**6


def solve(particles: int, steps: int, **options: object) -> mv.Solution:
    stepper = mv.Milstein(mv.models.Example3(), mv.Taming())
    x0 = torch.ones(particles, 1, dtype=torch.float64)
    # Steps of at least 1/64, since the Lions term takes more products where N δ is small.
    return mv.solve(stepper, x0, t1=steps / 64, steps=steps, progress=False, **options)


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def memory(particles: int, steps: int, compile: bool) -> str:
    peaks = [peak_megabytes()]
    solution = solve(
        particles,
        steps,
        compile=compile,
        callback=lambda *_: peaks.append(peak_megabytes()),
        callback_every=steps // 4,
    )
    path = "compiled" if solution.compiled else "eager"
    return (
        f"{particles:,} particles, {steps:,} steps, {path}: "
        f"{peaks[0]:.0f} MB at the start, {peaks[1]:.0f} MB after a quarter, "
        f"{peaks[-1]:.0f} MB at the end"
    )


def seconds_per_step(rank: int, count: int, store: str, compile: bool) -> float:
    """The median over stretches of 8 steps, which leaves out the start."""
    torch.set_num_threads(1)
    if count > 1:
        os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
        dist.init_process_group("gloo", store, rank=rank, world_size=count)
    times: list[float] = []
    solve(
        SHARED_PARTICLES // count,
        64,
        compile=compile,
        group=dist.group.WORLD,
        callback=lambda *_: times.append(time.perf_counter()),
        callback_every=8,
    )
    if count > 1:
        dist.destroy_process_group()
    return statistics.median(b - a for a, b in zip(times, times[1:], strict=False)) / 8


def in_processes(f, *calls: tuple) -> list:
    with ProcessPoolExecutor(len(calls), multiprocessing.get_context("spawn")) as pool:
        return [future.result() for future in [pool.submit(f, *call) for call in calls]]


def efficiency(compile: bool) -> str:
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "store").as_uri()
        one, two = (
            max(in_processes(seconds_per_step, *[(r, n, store, compile) for r in range(n)]))
            for n in (1, 2)
        )
    return (
        f"{SHARED_PARTICLES:,} particles, {'compiled' if compile else 'eager'}: {1e3 * one:.1f} ms "
        f"a step in one process, {1e3 * two:.1f} ms in two, efficiency {one / (2 * two):.0%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="memory, efficiency; by default both")
    parser.add_argument("--eager", action="store_true", help="do not compile the large systems")
    arguments = parser.parse_args()
    parts = set(arguments.parts or ("memory", "efficiency"))
    if unknown := parts - {"memory", "efficiency"}:
        parser.error(f"{min(unknown)} is neither memory nor efficiency")
    cases = (10**7, 16, not arguments.eager), (100, 10**6, True)
    for case in cases if "memory" in parts else ():
        print(*in_processes(memory, case), flush=True)
    if "efficiency" in parts:
        print(efficiency(not arguments.eager))


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # It may lack Greek letters.
    main()
