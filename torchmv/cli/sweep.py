"""The start and the end of a sweep."""

import math
import secrets
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import Override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchmv.cli import restarts
from torchmv.cli.errors import ConfigError, Stop, describe
from torchmv.cli.folders import (
    MULTIRUN,
    RESULT,
    SWEEP,
    claim_sweep,
    display_path,
    note_resumption,
    release,
    sweep_plan,
)
from torchmv.cli.launch import as_written, parse_overrides
from torchmv.cli.plugin_defaults import prepare_sweep
from torchmv.cli.resume import check_sweep, resumes
from torchmv.cli.torchrun import rank
from torchmv.reporting.comparison import comparison_table, draw_comparison
from torchmv.reporting.figures import save_figure
from torchmv.reporting.result import Result, read_result
from torchmv.tables import format_table, write_csv


@dataclass(frozen=True)
class Sweep:
    """A claimed folder, the number of jobs and the keys that take several values.

    A search chooses its jobs as it goes, so their number is None.
    """

    folder: Path
    jobs: int | None
    swept: tuple[str, ...]

    def results(self) -> list[Result]:
        """Each job's result, or a failure in place of one that was never written."""
        results = {job: Result("failed", "left no result", job) for job in range(self.jobs or 0)}
        for result in map(read_result, self.folder.rglob(RESULT)):
            if result.status == "running":
                result = replace(result, cause="killed, or not finished when the sweep ended")
            if result.job is not None:
                results[result.job] = result
        return [results[job] for job in sorted(results)]

    def finish(self) -> None:
        """Write and print the comparison, and raise `Stop` if a job did not complete."""
        if not any(self.folder.rglob(RESULT)):
            release(self.folder, SWEEP, MULTIRUN)
            return  # the failure that stopped it has been reported
        results = self.results()
        table = comparison_table(results, self.swept)
        write_csv(self.folder / "sweep.csv", table)
        save_figure(self.folder / "sweep.png", draw_comparison(results, self.swept))

        shown = [k for k in table[0] if k != "cause" and any(row[k] is not None for row in table)]
        print("\n" + format_table({key: row[key] for key in shown} for row in table))
        for result in results:
            for remark in filter(None, (result.cause, *result.notes)):
                print(f"job {result.job}: {remark}")
        print(f"results in {display_path(self.folder)}", flush=True)
        if stopped := sum(result.status != "completed" for result in results):
            raise Stop(f"{stopped} of {len(results)} jobs did not complete")


# Hydra returns nothing to its caller, and skips its own closing callback when a launcher fails.
started_sweep: ContextVar[Sweep | None] = ContextVar("started_sweep", default=None)


class ClaimSweepFolder(Callback):
    """Reserves the sweep's folder before Hydra writes to it."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            sweep = _claimed_sweep(config)
        except Exception as error:
            raise Stop(describe(error)) from error
        prepare_sweep(sweep_plan(sweep.folder).get("seed"))
        started_sweep.set(sweep)


def _claimed_sweep(config: DictConfig) -> Sweep:
    if rank() is not None:
        raise ConfigError("a sweep cannot be sharded; run -m without torchrun")
    sweeper, overrides = as_written(config.hydra.sweeper), as_written(config.hydra.overrides.task)
    parameters = [f"{key}={values}" for key, values in (sweeper.get("params") or {}).items()]
    counts = {each.key_or_group: _count(each) for each in parse_overrides(parameters + overrides)}
    searches = not sweeper["_target_"].endswith(".BasicSweeper")
    if "optuna" in sweeper["_target_"] and config.get("objective") is None:
        raise ConfigError("a search needs a metric to optimise; name one with objective=")
    jobs = None if searches or math.inf in counts.values() else int(math.prod(counts.values()))
    folder = Path(config.hydra.sweep.dir).absolute()
    if resumes(config.get("resume"), folder):
        check_sweep(folder, overrides)
        if config.get("resume") is None:
            note_resumption(folder)
    else:
        plan = {"jobs": jobs, "overrides": overrides, restarts.KEY: restarts.restart_key()}
        claim_sweep(folder, plan | {"seed": secrets.randbits(31)} if searches else plan)
    return Sweep(folder, jobs, tuple(key for key, count in counts.items() if count > 1))


def _count(override: Override) -> float:
    """How many values an override gives its key."""
    if override.is_interval_sweep():
        return math.inf
    return len(list(override.sweep_iterator())) if override.is_discrete_sweep() else 1
