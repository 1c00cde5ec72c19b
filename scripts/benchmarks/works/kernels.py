"""Kernels with structure, and attention, in the default call of `solve`."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks import structured, worker
from benchmarks.problem import Problem
from benchmarks.race import Bench, Entry, Timing
from benchmarks.report import Row, Target, count, per_particle, ratio, title

_AS_FAST, _LINEAR = ("≤", 1.5), ("≤", 15)


def costs(bench: Bench) -> Iterator[Row]:
    small, large = bench.size((10**5, 10**6), (200, 2000))
    for dim in (2, 3):
        name, problem = f"`ShortRange`, d = {dim}", _problem(bench, "short_range", small, dim)
        more = replace(problem, particles=large)
        ours, peer, ours_on_more = _race(bench, problem, "tree", Entry("torchmv", more, steps=2))
        yield _against(name, ours, peer, _AS_FAST)
        yield _growth(name, ours_on_more, ours)
        yield _memory(bench, name, more, steps=2, gigabytes=4)

    problem = _problem(bench, "network", small, 1)
    fewer = Entry("torchmv", replace(problem, particles=small // 10))
    ours, peer, ours_on_fewer = _race(bench, problem, "edges", fewer)
    name = f"`Network`, {structured.DEGREE} edges a node"
    yield _against(name, ours, peer, _AS_FAST)
    yield _growth(name, ours, ours_on_fewer)

    problem = _problem(bench, "convolution", large, 2)
    fewer = Entry("torchmv", replace(problem, particles=small))
    ours, peer, ours_on_fewer = _race(bench, problem, "mesh", fewer)
    name = f"`Convolution`, {structured.BINS}² nodes"
    yield _against(name, ours, peer, _AS_FAST)
    yield _growth(name, ours, ours_on_fewer)

    problem = _problem(bench, "attention", bench.size(4000, 200), 2)
    timings = bench.race({peer: Entry(peer, problem, steps=1) for peer in ("torchmv", "fused")}, 1)
    yield _against("attention", *timings.values(), None)
    problem = replace(problem, particles=bench.size(2 * 10**4, 200))
    yield _memory(bench, "attention", problem, steps=1, gigabytes=1)


def _problem(bench: Bench, model: str, particles: int, dim: int) -> Problem:
    mode = "auto" if bench.settings.compile else False
    return bench.problem(model, particles, dim=dim, milstein=False, compile=mode)


def _race(bench: Bench, problem: Problem, peer: str, resized: Entry) -> list[Timing]:
    """The timings of torchmv, of the ``peer``, and of torchmv on another number of particles."""
    entries = [Entry("torchmv", problem), Entry(peer, problem), resized]
    return list(bench.race(dict(enumerate(entries)), check_steps=2).values())


def _against(name: str, ours: Timing, peer: Timing, target: Target | None) -> Row:
    what = f"{name}, N = {count(ours.problem.particles)}: torchmv / {title(peer)}"
    return ratio(what, ours, peer, per_particle, target)


def _growth(name: str, more: Timing, fewer: Timing) -> Row:
    what = f"{name}: N = {count(more.problem.particles)} / N = {count(fewer.problem.particles)}"
    return ratio(what, more, fewer, lambda each: (1e3 * each.per_step, "ms a step"), _LINEAR)


def _memory(bench: Bench, name: str, problem: Problem, steps: int, gigabytes: float) -> Row:
    used, what = bench.fresh(worker.footprint, problem, steps), count(problem.particles)
    detail = "peak of a fresh process"
    return Row(f"{name}, N = {what}", used.peak / 1e9, "GB", ("<", gigabytes), detail)
