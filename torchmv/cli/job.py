"""One job, from its configuration to its result.json."""

import functools
import os
import platform
import signal
import time
import traceback
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torchmv.cli import restarts, torchrun
from torchmv.cli.assembly import assemble
from torchmv.cli.errors import ConfigError, Stop, describe, in_command_terms
from torchmv.cli.folders import CONFIG, RESULT, claim_run, display_path, release
from torchmv.cli.isolation import configured
from torchmv.cli.launch import GROUPS, Launch, as_written
from torchmv.cli.locks import locked
from torchmv.cli.objective import Objective, objective_of
from torchmv.cli.plugin_defaults import show_gpus_to_local_job
from torchmv.cli.quoting import as_argument
from torchmv.cli.resume import AUTO, PreviousRun, resumes
from torchmv.cli.terminal import escape_missing_characters
from torchmv.cli.termination import Terminated, preemptible
from torchmv.errors import DivergenceError
from torchmv.experiments.run import Outcome, Run
from torchmv.parallel.processes import Processes
from torchmv.reporting.report import Report
from torchmv.reporting.result import Result, Status, as_json, write_result
from torchmv.storage.atomic import replacing
from torchmv.studies.accuracy_warnings import collecting_accuracy_warnings
from torchmv.tables import brief, format_table, one_line

_COLUMNS = ("particles", "steps", "t1", "seed", "dtype")
_PACKAGES = ("torchmv", "torch", "numpy", "hydra-core")


def run_job(config: DictConfig) -> Objective:
    """Hydra's task. A job of a sweep records its failure and returns, so that the others go on."""
    launch = Launch.current()
    escape_missing_characters()  # A launcher's worker has streams of its own.
    show_gpus_to_local_job()
    with preemptible():
        try:
            with torchrun.process_group(config) as processes:
                if processes.rank == 0:
                    return _run_in_folder(config, launch, processes)
                torchrun.run_follower(config, launch, processes)
        except Exception as error:
            if launch.job is not None:
                raise  # Hydra holds it back until the other jobs have finished
            raise Stop(describe(error)) from error
    return None


def _run_in_folder(config: DictConfig, launch: Launch, processes: Processes) -> Objective:
    try:
        with locked(launch.folder):
            resuming = launch.restarted or resumes(config.get("resume"), launch.folder)
            previous = PreviousRun.find(launch.folder, launch.job is not None) if resuming else None
            if previous is None:
                claim_run(launch.folder)
            job = _Job(config, launch, processes, previous)
            _run_and_record(job)
    finally:
        release(launch.folder)  # It goes only if it is empty.
    print(job.summary(), flush=True)
    return objective_of(job.result, config.get("objective"))


def _run_and_record(job: "_Job") -> None:
    """Run a job and record how it ends. A refused resumption changes no file."""
    launch, folder = job.launch, display_path(job.launch.folder)
    try:
        outcome = job.execute()
    except BaseException as error:
        if job.previous is not None and not job.started:
            raise
        if isinstance(error, KeyboardInterrupt):
            by = signal.Signals(error.number).name if isinstance(error, Terminated) else "the user"
            job.stop("interrupted", f"interrupted by {by}")
            place = (folder if launch.job is None else folder.parent).as_posix()
            error.add_note(f"to continue, repeat the command with {as_argument('resume', place)}")
            raise
        if launch.job is None and not job.started:
            (launch.folder / RESULT).unlink(missing_ok=True)
            raise
        job.stop("diverged" if isinstance(error, DivergenceError) else "failed", describe(error))
        if launch.job is None:
            raise Stop(f"{job.result.cause} [{folder}]") from error
    else:
        if outcome is not None:
            job.complete(outcome)


class _Job:
    """Keeps result.json current: "running" at the start, then how the job ended."""

    def __init__(
        self, config: DictConfig, launch: Launch, processes: Processes, previous: PreviousRun | None
    ) -> None:
        self.config, self.launch = config, launch
        self.processes, self.previous = processes, previous
        self.report = Report(launch.folder)
        self.started = False
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.clock = time.perf_counter()
        timing = {"started": datetime.now(UTC).isoformat(timespec="seconds")}
        if key := restarts.restart_key():
            timing[restarts.KEY] = key
        self.result = Result(
            "running",
            job=launch.job,
            settings=self._columns(as_written(config)),
            versions={"python": platform.python_version(), **{p: version(p) for p in _PACKAGES}},
            timing=timing,
        )

    def execute(self) -> Outcome | None:
        """Run the experiment, or return None if the previous run has completed it."""
        if self.previous is None:
            self._update()
        else:
            self.report.events.hold()
        with configured(self.config, self.launch) as (settings, values, self.notes):
            experiment, run = assemble(settings, self.launch, self.report, self.processes)
            sizes = {"particles": run.particles, "steps": run.steps}
            # With these defaults the file can be run again, through --config-path.
            saved = {"defaults": ["outputs", "_self_"], **values, **sizes, "resume": None}
            if (previous := self.previous) is not None:
                previous.check(saved)
                # Unless the user has named the run, its checkpoint must accept the data and code.
                rechecks = settings.resume in (None, AUTO) and previous.has_checkpoint
                if previous.result is not None and previous.completed and not rechecks:
                    self.result = previous.result
                    self.processes.exchange(False)
                    return None
            start = functools.partial(self._start, saved, run)
            if previous is not None and previous.has_checkpoint and run.checkpoint is not None:
                # Leave the folder as it is until the checkpoint has accepted the settings.
                run = replace(run, checkpoint=replace(run.checkpoint, _accepted=start))
            else:
                start()
            self.processes.exchange(True)  # tells the other processes to start
            with collecting_accuracy_warnings() as self.warnings:
                outcome = experiment(run)
        if not isinstance(outcome, Outcome):
            raise ConfigError(f"experiment must return an Outcome, got {type(outcome).__name__}")
        return outcome

    def _start(self, saved: Mapping[str, Any], run: Run) -> None:
        self.started = True
        timing = {**self.result.timing, "device": str(run.device)}
        timing |= {"threads": torch.get_num_threads(), "processes": self.processes.count}
        self.result = replace(self.result, settings=self._columns(saved), timing=timing)
        if self.previous is not None:
            self.previous.clear()
            # A resumed run logs its curves again, so that they have neither a gap nor a repeat.
            self.report.events.restart()
            self.result = replace(self.result, notes=self.previous.notes(self.result))
        self._write(CONFIG, OmegaConf.to_yaml(saved))
        self._update()

    def complete(self, outcome: Outcome) -> None:
        warned = (one_line(in_command_terms(message)) for message in self.warnings)
        notes = list(dict.fromkeys([*warned, *outcome.notes, *self.notes, *self.result.notes]))
        metrics = as_json(outcome.metrics)
        how = {"executor": outcome.executor, "executor_reason": outcome.executor_reason}
        self._end(status="completed", metrics=metrics, notes=notes, curve=outcome.curve, **how)

    def stop(self, status: Status, cause: str) -> None:
        """Record the exception that is being handled."""
        self._end(status=status, cause=cause)
        self._write("error.txt", traceback.format_exc())

    def _end(self, **changes: Any) -> None:
        timing = {**self.result.timing, "seconds": round(time.perf_counter() - self.clock, 3)}
        self._update(timing=timing, **changes)
        result, events = self.result, self.report.events
        # TensorBoard keeps a folder's first row for good, so an unfinished job writes none.
        if result.status != "interrupted":
            name = os.path.join(*self.launch.folder.parts[-1 if result.job is None else -2 :])
            events.hparams(name, {**result.settings, "status": result.status})
        numbers = {k: v for k, v in result.metrics.items() if type(v) in (int, float)}
        events.scalars({f"metrics/{key}": value for key, value in numbers.items()}, 0)
        if result.executor:
            events.text("executor", _executor(result))
        if remarks := [text for text in (result.cause, *result.notes) if text]:
            events.text("notes", "\n".join(remarks))

    def summary(self) -> str:
        """One line for a job of a sweep, and the metrics too for a single run."""
        result = self.result
        unasked = not self.started and self.config.get("resume") in (None, AUTO)
        stored = unasked and result.status == "completed"
        ending = f"{result.status}{' earlier,' * stored} in {result.timing['seconds']:.1f} s"
        if result.job is not None:
            return f"job {result.job} {ending}"
        what = " ".join(f"{key}={brief(value)}" for key, value in result.settings.items())
        metrics = [{"metric": k, "value": v} for k, v in result.metrics.items() if v is not None]
        executor = [f"executor: {_executor(result)}"] if result.executor else []
        notes = (f"note: {note}" for note in result.notes)
        place = f"{ending}; results in {display_path(self.launch.folder)}"
        return "\n".join([what, *format_table(metrics).split("\n")[1:], *executor, *notes, place])

    def _columns(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The settings that a sweep compares: the groups, the main keys and the typed ones."""
        columns: dict[str, Any] = dict(self.launch.choices)
        for key in (*_COLUMNS, *self.launch.overridden):
            if key not in (*GROUPS, "resume", "objective"):
                columns[key] = _select(values, key)
        return columns

    def _update(self, **changes: Any) -> None:
        self.result = replace(self.result, **changes)
        write_result(self.launch.folder / RESULT, self.result)

    def _write(self, name: str, text: str) -> None:
        with replacing(self.launch.folder / name) as file:
            file.write(text.encode(errors="backslashreplace"))


def _select(values: Any, key: str) -> Any:
    for part in key.split("."):
        if isinstance(values, list):
            values = {str(index): item for index, item in enumerate(values)}
        values = values.get(part) if isinstance(values, dict) else None
    return values


def _executor(result: Result) -> str:
    """What took the steps, and why nothing faster did."""
    return ". ".join(filter(None, [result.executor, result.executor_reason]))
