"""`solve` as people call it: with default arguments, with outputs, and on a busy machine."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from statistics import median

import numpy as np

from benchmarks import everyday
from benchmarks.agreement import ROUND_OFF, Disagreement, check_paths
from benchmarks.problem import Problem, Unavailable
from benchmarks.race import Bench
from benchmarks.report import Row, Target, count, number

# For each model: the steps and the target of a warm call, and those of a first call.
_WARM = {"neurons": (500, 0.7), "wide32": (300, 1), "milstein": (2000, 1.5), "small": (5000, 1.5)}
_FIRST = [("neurons", 2000, 1), ("neurons", 20_000, 1), ("wide32", 4000, 1)]
_FIRST += [("milstein", 40_000, 2.5), ("small", 600_000, 1.3)]


def time_ratio(what: str, ours: float, theirs: float, target: Target, difference=None) -> Row:
    detail = f"{number(ours)} / {number(theirs)} s"
    return Row(what, ours / theirs, "×", target, detail, difference)


def require_same_law(ours: np.ndarray, theirs: np.ndarray) -> None:
    """The two draw different noise, so their means must agree to a few standard errors."""
    spread = np.hypot(ours.std(0), theirs.std(0))
    if not (np.abs(ours.mean(0) - theirs.mean(0)) <= 8 * spread / len(ours) ** 0.5).all():
        raise Disagreement("the means differ")
    if not abs(np.log(ours.var(0).sum() / theirs.var(0).sum())) <= 12 / len(ours) ** 0.5:
        raise Disagreement("the variances differ")


def _warm(name: str, steps: int, repeats: int) -> tuple[float, float, float]:
    calls = [everyday.torchmv(name, steps), everyday.loop(name, steps)]
    (ours, found), (theirs, expected) = everyday.in_turn(calls, repeats)
    require_same_law(found, expected)
    eager = everyday.torchmv(name, steps, compile=False)()
    return ours, theirs, check_paths(found, eager, ROUND_OFF[everyday.MODELS[name].dtype])


def _training(steps: int, repeats: int) -> tuple[float, float]:
    (ours, found), (theirs, expected) = everyday.in_turn(everyday.training(steps), repeats)
    require_same_law(found, expected)
    return ours, theirs


def warm(bench: Bench) -> Iterator[Row]:
    repeats = bench.settings.repeats
    for name, (steps, bound) in _WARM.items():
        ours, theirs, difference = bench.fresh(_warm, name, bench.size(steps, 16), repeats)
        yield time_ratio(f"`{name}`, {steps} steps", ours, theirs, ("≤", bound), difference)
    yield time_ratio("a training step", *bench.fresh(_training, 50, 20 * repeats), ("≤", 1.1))


def _first_call(peer: str, name: str, steps: int, cache: str) -> tuple[float, np.ndarray]:
    os.environ["TORCHMV_CACHE_DIR"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    return everyday.timed(getattr(everyday, peer)(name, steps))


def first(bench: Bench) -> Iterator[Row]:
    """Each call has a new process. Imports do not count, and all compilation does."""
    with tempfile.TemporaryDirectory() as cache:
        seconds, _ = bench.fresh(_first_call, "torchmv", "small", bench.size(5000, 16), cache)
        yield Row("`small`, 5000 steps, with an empty cache", seconds, "s")
        for name, steps, bound in _FIRST:
            what, times = f"`{name}`, {steps:,} steps", {"torchmv": [], "scan": []}
            try:
                for _ in range(min(bench.settings.repeats, 3)):
                    results = []
                    for peer, taken in times.items():
                        call = bench.fresh(_first_call, peer, name, bench.size(steps, 16), cache)
                        taken.append(call[0])
                        results.append(call[1])
                    require_same_law(*results)
            except Unavailable as error:
                yield Row(what, None, "×", ("≤", bound), str(error), status="skipped")
            else:
                yield time_ratio(what, *map(median, times.values()), ("≤", bound))


def _example2(problem: Problem, steps: int, **options):
    import torchmv as mv
    from benchmarks.peers.torchmv_solve import stepper_and_particles

    stepper, x0 = stepper_and_particles(problem)
    options |= {"t1": steps * problem.dt, "steps": steps, "compile": problem.compile}
    return lambda: mv.solve(stepper, x0, **options, progress=False).final.numpy(force=True)


def _with_outputs(problem: Problem, steps: int, repeats: int) -> dict[str, float]:
    options = {
        "": {},
        "the mean at every step": {"observables": {"mean": lambda mu: mu.mean()}},
        "the variance at every step": {"observables": {"variance": lambda mu: mu.var()}},
        "a running cost": {"running_cost": lambda t, x, mu: x.square()},
        "every 16th state": {"save_at": problem.dt * np.arange(0, steps, 16)},
    }
    found = everyday.in_turn(
        [_example2(problem, steps, **each) for each in options.values()], repeats
    )
    for _, final in found:
        check_paths(final, found[0][1], ROUND_OFF[problem.dtype])
    return {name: seconds for name, (seconds, _) in zip(options, found, strict=True)}


def outputs(bench: Bench) -> Iterator[Row]:
    problem = bench.problem("example2", bench.size(10**4, 300))
    seconds = bench.fresh(_with_outputs, problem, bench.size(8192, 32), bench.settings.repeats)
    plain = seconds.pop("")
    for name, taken in seconds.items():
        yield time_ratio(
            f"N = {count(problem.particles)}: with {name} / without", taken, plain, ("≤", 1.5)
        )


@contextlib.contextmanager
def _busy_cores() -> Iterator[None]:
    import psutil

    cores = psutil.Process().cpu_affinity() if sys.platform != "darwin" else range(os.cpu_count())
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in cores]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def _idle_and_busy(problem: Problem, steps: int, repeats: int) -> list[float]:
    call, idle, busy = _example2(problem, steps), [], []
    call()
    for _ in range(repeats):
        idle.append(everyday.timed(call)[0])
        with _busy_cores():
            busy.append(everyday.timed(call)[0])
    return [median(busy), median(idle)]


def busy(bench: Bench) -> Iterator[Row]:
    for n, steps in bench.size(((10**4, 16384), (10**6, 128)), ((300, 32),)):
        times = bench.fresh(
            _idle_and_busy, bench.problem("example2", n), steps, bench.settings.repeats
        )
        yield time_ratio(f"N = {count(n)}: busy / idle", *times, ("≤", 4))
