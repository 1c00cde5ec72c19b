"""Example 2, whose particles meet only through their mean."""

from collections.abc import Iterator
from dataclasses import replace

from benchmarks.race import Bench, Entry
from benchmarks.report import Row, absence, count, per_call, per_particle, per_step, ratio, speed_up

_TARGETS = {
    "numba": ("≥", 2),
    "numba2": (">", 1),
    "jax": ("≥", 4),
    "diffrax": ("≥", 4),
    "torchsde": ("≥", 30),
    "numpy": None,
    "torch": None,
}


def example2(bench: Bench, dtype: str = "float64") -> Iterator[Row]:
    """Float32 has fewer targets: torchmv rounds float64 draws, where the peers draw fewer bits."""
    judged = dtype == "float64"
    for n in bench.size((10**4, 10**6), (3000,)):
        problem, where = bench.problem("example2", n, dtype=dtype), f"N = {count(n)}"
        entries = {peer: Entry(peer, problem) for peer in ("torchmv", "c", *_TARGETS)}
        entries["diffrax"] = Entry("diffrax", replace(problem, milstein=False))
        timings = bench.race(entries, check_steps=4)
        ours = timings["torchmv"]
        for peer, target in _TARGETS.items():
            yield speed_up(where, timings[peer], ours, per_particle, target if judged else None)
        floor = ("≤", 1.5 if judged else 2)
        yield ratio(f"{where}: torchmv / fused C loop", ours, timings["c"], per_particle, floor)
    if judged:
        yield _fixed_cost(bench)


def _fixed_cost(bench: Bench) -> Row:
    what, problem = "fixed cost of a call", bench.problem("example2", bench.size(10**4, 3000))
    (call,) = bench.race({0: Entry("torchmv", problem, steps=8)}).values()
    detail = f"8 steps at N = {count(problem.particles)}"
    return absence(what, "ms", None, call) or Row(what, 1e3 * call.seconds, "ms", None, detail)


def eager(bench: Bench) -> Iterator[Row]:
    problem = bench.problem("example2", bench.size(10**4, 3000), compile=False)
    ours, loop = bench.race({peer: Entry(peer, problem) for peer in ("torchmv", "torch")}).values()
    what = f"N = {count(problem.particles)}: torchmv / PyTorch loop"
    yield ratio(what, ours, loop, per_particle, ("≤", 2))


def scaling(bench: Bench) -> Iterator[Row]:
    sizes = bench.size((10**4, 10**5, 10**6), (30, 300, 3000))
    timings = bench.race({n: Entry("torchmv", bench.problem("example2", n)) for n in sizes}, 4)
    for n in sizes[:-1]:
        what = f"N = {count(10 * n)} / N = {count(n)}"
        yield ratio(what, timings[10 * n], timings[n], per_step, ("≤", 12))
    first = timings[sizes[0]]
    steps = max(1, first.steps // 2)
    entries = {k: Entry("torchmv", first.problem, k * steps) for k in (10, 1)}
    what = f"N = {count(sizes[0])}: {10 * steps} steps / {steps} steps"
    yield ratio(what, *bench.race(entries).values(), per_call, ("≤", 12))
