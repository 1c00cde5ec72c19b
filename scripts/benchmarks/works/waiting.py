"""The time that is not spent on steps: compilation and logging."""

import os
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.problem import Problem
from benchmarks.race import Bench, Entry
from benchmarks.report import Row, absence, count, number

_STEPS = 256
_NO_COMPILATION = 0.5  # seconds: several warm calls, and less than loading a cached program


class _Session:
    """A user's fresh process, whose compiler caches lie in ``cache``."""

    def __init__(self, problem: Problem, cache: str) -> None:
        # PyTorch keeps its precompiled headers in the temporary folder, whatever its cache is.
        os.environ["TORCHMV_CACHE_DIR"] = cache
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.environ["TMPDIR"] = tempfile.tempdir = cache
        start = time.perf_counter()
        import torchmv as mv
        from benchmarks.peers.torchmv_solve import stepper_and_particles

        self.imports = time.perf_counter() - start
        self.mv, self.cache = mv, Path(cache)
        self.stepper, self.x0 = stepper_and_particles(problem)

    def solve(self, x0=None, **changes) -> float:
        """The seconds of one call."""
        options = {"t1": 1.0, "steps": _STEPS, "compile": True, "progress": False, **changes}
        start = time.perf_counter()
        self.solution = self.mv.solve(self.stepper, self.x0 if x0 is None else x0, **options)
        self.solution.final.cpu()
        return time.perf_counter() - start

    def change(self, what: str, *calls: dict) -> Row:
        """The slowest of some calls that must compile nothing."""
        before = set(self.cache.rglob("*.py"))
        seconds = max(self.solve(**changes) for changes in calls)
        detail = f"{len(set(self.cache.rglob('*.py')) - before)} new programs in the cache"
        return Row(what, seconds, "s", ("≤", _NO_COMPILATION), detail)


def _first_process(problem: Problem, cache: str) -> list[Row]:
    session = _Session(problem, cache)
    rows = [Row("first call, empty cache", session.solve(), "s", ("≤", 20))]
    rows.append(session.change("a new seed", {"seed": 1}))
    rows.append(session.change("new step counts", {"steps": 100}, {"steps": 777}))
    rows.append(session.change("one or two steps", {"steps": 1}, {"steps": 2}))
    rows.append(session.change("a new horizon", {"t1": 0.7}))
    session.stepper.model.c = 0.3
    rows.append(session.change("a new parameter value", {}))
    sizes = [{"x0": session.x0.new_ones(n, 1)} for n in (100, 1234, 3 * len(session.x0))]
    rows.append(session.change("three new N", *sizes))
    path = session.mv.BrownianPath(0, _STEPS)
    coarse, *coarser = ({"noise": path, "steps": _STEPS >> k} for k in range(1, 5))
    rows.append(Row("first coarse level of a path", session.solve(**coarse), "s"))
    return [*rows, session.change("three more levels", *coarser)]


def _later_process(problem: Problem, cache: str, long_run: tuple[int, int]) -> list[Row]:
    session = _Session(problem, cache)
    rows = [Row("first call of a later process", session.solve(), "s", ("≤", 5))]
    n, steps = long_run
    seconds = session.solve(session.x0.new_ones(n, 1), steps=steps, compile="auto")
    what = f'`"auto"` compiles N = {count(n)}, {steps} steps (1 is yes)'
    return [*rows, Row(what, int(session.solution.compiled), "", ("=", 1), f"{number(seconds)} s")]


def _short_run(problem: Problem, cache: str) -> Row:
    session = _Session(problem, cache)
    seconds = session.solve(compile="auto")
    what = f'`"auto"`, N = {count(problem.particles)}, {_STEPS} steps, empty cache'
    detail = f"of which imports take {number(session.imports)} s"
    return Row(what, session.imports + seconds, "s", ("≤", 5), detail)


def compilation(bench: Bench) -> Iterator[Row]:
    """Each of these happens once in a process, so each is one measurement."""
    problem = bench.problem("example2", bench.size(10**4, 3000))
    with tempfile.TemporaryDirectory() as cache:
        yield bench.fresh(_short_run, replace(problem, particles=1000), cache)
    if not problem.compile:
        yield Row("compilation", None, status="skipped", detail="--eager")
        return
    with tempfile.TemporaryDirectory() as cache:
        yield from bench.fresh(_first_process, problem, cache)
        yield from bench.fresh(_later_process, problem, cache, bench.size((10**6, 512), (3000, 8)))


def logging(bench: Bench) -> Iterator[Row]:
    """The command against a bare solve. What it adds hardly depends on the length of the run."""
    default = bench.problem("example2", 1000, dt=2**-8, spread=0.0, compile=False)
    long = bench.problem("example2", bench.size(10**6, 3000), dt=2**-11, spread=0.0)
    for problem, steps, target in (default, 256, None), (long, bench.size(2048, 64), ("<", 10)):
        entries = {peer: Entry(peer, problem, steps) for peer in ("command", "torchmv")}
        command, bare = bench.race(entries, check_steps=4).values()
        what = f"N = {count(problem.particles)}, {steps} steps: added to a bare solve"
        if absent := absence(what, "%", target, command, bare):
            yield absent
            continue
        added = command.seconds - bare.seconds
        detail = f"{number(added)} s on {number(bare.seconds)} s"
        yield Row(what, 100 * added / bare.seconds, "%", target, detail, command.difference)
