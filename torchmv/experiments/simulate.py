"""One simulation, logged at a bounded number of times."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchmv.arguments import integer
from torchmv.errors import DivergenceError
from torchmv.experiments.run import Outcome, Run
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.parallel.measure import measure_of
from torchmv.parallel.shards import Shards
from torchmv.reporting.distribution import draw_distribution
from torchmv.reporting.history import History
from torchmv.reporting.result import Curve
from torchmv.solver.carried import at_start
from torchmv.solver.record import full_signature
from torchmv.solver.solve import solve

MAX_SERIES = 8  # coordinates, or components of an observable, that get a curve and a metric
BLOCK = 2**16  # numbers that fit in a CPU's cache
MAX_KEPT = 2**24  # numbers in the sample over all logged times


@dataclass(frozen=True)
class Simulate:
    """Solve `replicas` copies of the system and keep the final particles.

    Moments use all particles and are averaged over the replicas. Histograms and the figure use
    at most `sample` particles of the first replica, so that their cost does not grow with N.
    """

    replicas: int = 1
    sample: int = 2000
    shardable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        integer("replicas", self.replicas)
        integer("sample", self.sample)

    def __call__(self, run: Run) -> Outcome:
        replicas = (self.replicas,) if self.replicas > 1 else ()
        shards = Shards.even(run.processes, run.particles)
        x0 = run.draw(*replicas, run.particles, rows=shards.rows)
        log = _Log(run, self.sample, shards)
        with at_start(x0, run.t0, run.delay, run.shared):
            log(0, run.t0, x0)
        grid = run.options(("t0", "t1", "steps") if run.times is None else ("times",))
        # A checkpoint records the law and not x0, whose rounding may depend on the sharding.
        start = run.initial, *replicas, run.particles, run.dim, run.dtype
        settings = {"x0": start, "sample": self.sample, "log_points": run.log_points}
        try:
            solution = solve(
                run.stepper,
                x0,
                **grid,
                **run.options(("stop", "delay", "shared")),
                noise=run.path(run.steps),
                compile=run.compile,
                callback=log,
                observables=run.observables,  # for solve's checks; the log evaluates them
                observe_at=[],
                callback_every=-(-run.steps // run.log_points),
                checkpoint=run.checkpoint and replace(run.checkpoint, _settings=settings),
                group=run.processes,
            )
        except DivergenceError as error:
            log.write("last_finite_particles", error.state)
            raise
        log.write("particles", solution.final)
        metrics = {**log.rows[-1], "compiled": solution.compiled, "levy_area": solution.levy_area}
        if solution.shared is not None and run.processes.rank == 0:
            run.report.array("shared", solution.shared)
        notes = []
        if run.stop is not None:
            step, t = int(log.entries[-1]["step"]), float(log.entries[-1]["t"])
            metrics |= {"step": step, "t": t}
            if step < run.steps:
                notes.append(
                    f"stop ended the run at t = {t:.6g}, after {step} of {run.steps} steps"
                )
        return Outcome(metrics, log.curve(), notes, solution.executor, solution.executor_reason)


class _Log:
    """Sends each logged time to TensorBoard at once, and keeps it for the table and figure.

    In a sharded run every process keeps the same log, and rank 0 writes it.
    """

    def __init__(self, run: Run, sample: int, shards: Shards) -> None:
        self.run, self.shards = run, shards
        self.observables = {name: full_signature(name, f) for name, f in run.observables.items()}
        if run.shared is not None:
            self.observables["shared"] = lambda t, x, mu: mu.shared
        # Each logged time has a row of averages, and an entry with all that a checkpoint stores.
        self.rows: list[dict[str, float]] = []
        self.entries: list[dict[str, Any]] = []
        affordable = MAX_KEPT // ((min(run.log_points, run.steps) + 1) * run.dim)
        size = max(1, min(sample, run.particles, affordable))
        # A random choice, because particles from a file are often sorted.
        chosen = np.random.default_rng(0).choice(run.particles, size, replace=False)
        rows = torch.as_tensor(np.sort(chosen), device=run.device) - shards.rows.start
        self.held = ((rows >= 0) & (rows < len(shards.rows))).unsqueeze(-1)
        self.chosen = rows.clamp(0, len(shards.rows) - 1)

    def __call__(self, step: int, t: float, x: Tensor) -> None:
        run, constant = self.run, self.run.stepper.model.constant_coordinates
        mu = measure_of(self.shards, x, constant_coordinates=constant)
        mean, variance = (_by_replica(moment, x) for moment in _moments(mu))
        time = torch.tensor(t, dtype=torch.float64, device=x.device)
        observed = {name: _by_replica(f(time, x, mu), x) for name, f in self.observables.items()}
        row = dict(_series("mean", mean, run.coordinates))
        row.update(_series("variance", variance, run.coordinates))
        for name, values in observed.items():
            row.update(_series(name, values, range(values.shape[1])))
        sample = (x if x.ndim == 2 else x[0])[self.chosen].where(self.held, 0)
        xs = _to_numpy(run.processes.reduce(sample))
        entry = {"step": step, "t": t, "xs": xs, "mean": mean[0], "std": np.sqrt(variance[0])}
        entry["rows"] = list(row.values())
        entry |= {f"observable {name}": values[0] for name, values in observed.items()}
        self._add(entry, row)

    def _add(self, entry: dict[str, Any], row: dict[str, float]) -> None:
        run, step = self.run, int(entry["step"])
        self.entries.append(entry)
        self.rows.append(row)
        if run.processes.rank == 0:
            run.report.scalars({**row, "t": float(entry["t"])}, step)
            for name, values in zip(run.coordinates[:MAX_SERIES], entry["xs"].T, strict=False):
                run.report.histogram(f"particles/{name}", values, step)

    def _column(self, name: str) -> np.ndarray:
        """One value of every entry, with the logged times as dimension 0."""
        return np.array([entry[name] for entry in self.entries])

    def state_dict(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(self._column(name)) for name in self.entries[0]}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Log the stored times again, except the first, which has just been logged."""
        for k in range(1, len(state["step"])):
            row = dict(zip(self.rows[0], state["rows"][k].tolist(), strict=True))
            self._add({name: state[name][k].numpy() for name in self.entries[0]}, row)

    def write(self, name: str, x: Tensor) -> None:
        """Write the particles `x` under this name, the table and the figure."""
        run = self.run
        if (whole := self.shards.collect(x, -2)) is None:
            return
        run.report.array(name, whole)
        steps, ts, xs, mean, std = map(self._column, ("step", "t", "xs", "mean", "std"))
        rows = zip(steps.tolist(), ts.tolist(), self.rows, strict=True)
        run.report.table("moments", ({"step": step, "t": t, **row} for step, t, row in rows))
        observed = {name: self._column(f"observable {name}") for name in self.observables}
        history = History(ts, xs, mean, std, observed, run.coordinates, run.title, run.model)
        run.report.figure("distribution", (run.figure or draw_distribution)(history))

    def curve(self) -> Curve:
        """The first coordinate's mean and standard deviation in the first replica."""
        mean, std = self._column("mean")[:, 0], self._column("std")[:, 0]
        label = f"mean of {self.run.coordinates[0]} ± standard deviation"
        low, high = (mean - std).tolist(), (mean + std).tolist()
        return Curve(self._column("t").tolist(), mean.tolist(), "t", label, low, high, log=False)


def _moments(mu: EmpiricalMeasure) -> tuple[Tensor, Tensor]:
    """Compute `mu.mean()` and `mu.var()` in blocks that fit a CPU's cache, for cheap logging."""
    mean = mu.mean()

    def mean_square(y: Tensor) -> Tensor:
        rows = max(1, BLOCK // mean.numel()) if y.is_cpu else y.shape[-2]
        sums = [(block - mean).square_().sum(-2, keepdim=True) for block in y.split(rows, -2)]
        return torch.stack(sums).sum(0) / y.shape[-2]

    return mean, mu.expect(mean_square)


def _to_numpy(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(np.float64)


def _by_replica(values: Tensor, x: Tensor) -> np.ndarray:
    """Reshape to (replicas, k). Values without a replica dimension count as one replica."""
    values = torch.as_tensor(values)
    replicas = len(x) if x.ndim > 2 and values.shape[:1] == x.shape[:1] else 1
    return _to_numpy(values).reshape(replicas, -1)


def _series(
    name: str, values: np.ndarray, labels: Sequence[str | int]
) -> Iterator[tuple[str, float]]:
    """Averages over the replicas, named `name`, or `name/label` if there are several."""
    for label, value in zip(labels[:MAX_SERIES], values.mean(0).tolist(), strict=False):
        yield (name if len(labels) == 1 else f"{name}/{label}"), value
