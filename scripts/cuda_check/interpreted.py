"""The checks in Triton's interpreter. The arguments are a folder for the kernels, and the cases."""

import contextlib
import itertools
import os
import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import torch

import torchmv as mv
from cuda_check.cases import Case, print_table
from torchmv import devices
from torchmv.compiler.steps import CompiledSteps
from torchmv.noise.grid import Grid
from torchmv.parallel.processes import Processes
from torchmv.solver.problem import Problem

SIZES = (10**4, 4 * 10**4)
COLUMNS = ("largest difference", *(f"launches, N = {n:,}" for n in SIZES), "host waits")


def cells(case: Case) -> list[str]:
    x0 = case.particles()
    expected = case.run(x0, 2, compile=False)
    # The interpreter is slow, so a small system is treated as a large one would be.
    with mock.patch.multiple(devices.GPU, untiled_pairs=2**12, compiled_tile=0):
        gap = case.gap(case.run(x0, 2, compile=True), expected)
    launches, waits = zip(*(count(case, n) for n in SIZES), strict=True)
    if any(waits):
        raise AssertionError(f"a step makes the host wait {max(waits)} times")
    return [f"{gap:.0e}", *launches, "0"]


def count(case: Case, particles: int) -> tuple[str, int]:
    """The launches and the host waits of a step whose noise is drawn already."""
    from cuda_check.imagined_gpu import tally

    x = case.particles(particles).requires_grad_(case.gradient)
    stepper, tallies = case.stepper().to(x), []
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.set_grad_enabled(case.gradient))
        stack.enter_context(mock.patch.object(tally, "dry", True))
        stack.enter_context(mock.patch.object(CompiledSteps, "verify"))
        problem = Problem.of(stepper, x, Grid(0.0, 1.0, 4), mv.BrownianPath(0, 4), Processes())
        steps = CompiledSteps(stepper, problem.driver, problem.probe.pairs)
        steps.prepare(x, 0)
        tallies.append(replace(tally))
        after = steps(x, 1, 2)
        tallies.append(replace(tally))
        if case.gradient:
            torch.autograd.grad(after, x, torch.ones_like(x))
            tallies.append(replace(tally))
    if tally.largest > max(SIZES) ** 2 / 8:
        raise AssertionError(f"a program stores an array of {tally.largest:,} numbers")
    passes = [str(b.launches - a.launches) for a, b in itertools.pairwise(tallies)]
    return " + ".join(passes), tally.waits - tallies[0].waits


def main(kernels: str, *cases: str) -> int:
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update(TRITON_INTERPRET="1", TORCHINDUCTOR_COMPILE_THREADS="1")
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=cache)
        try:  # Triton reads the variables when it is imported.
            from cuda_check import imagined_gpu
        except ImportError as error:
            sys.exit(f'error: {error}. Install a CUDA build of PyTorch, and the extra "triton".')
        imagined_gpu.install(Path(kernels))
        warnings.simplefilter("ignore", mv.AccuracyWarning)
        print(f"Compiled steps in Triton's interpreter, with PyTorch {torch.__version__}:\n")
        return print_table(COLUMNS, cases, cells)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
