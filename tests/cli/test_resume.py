import json
import os
import signal
import socket
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from torchmv.cli.locks import locked
from torchmv.cli.resume import PreviousRun
from torchmv.reporting.result import Result
from torchmv.storage.checkpoint import Store

# The model stops its process as the environment's FATE says: a signal or "raise", a step, a rank.
FRAGILE = """
import os
import signal
import traceback

import torchmv as mv


class Fragile(mv.models.Example3):
    def drift(self, t, x, mu):
        fate, step, rank = os.environ.get("FATE", "none 0 0").split()
        mine, now = os.environ.get("RANK", "0"), round(float(t) * 16) + 1
        if mu.size > 20 and any(frame.name == "advance" for frame in traceback.extract_stack()):
            with open(f"steps {mine}", "a") as file:
                file.write(f"{now} ")
        first_attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0") == "0"
        running = mu.size > 20 and mine == rank and first_attempt
        if fate != "none" and running and now == int(step):
            if fate == "raise":
                raise ValueError("out of tea")
            signal.raise_signal(getattr(signal, fate))
        return super().drift(t, x, mu)
"""
MODEL = """
# @package _global_
defaults:
  - override /initial: normal
model: {_target_: fragile.Fragile}
observables:
  square: {_target_: own_models.moment}
"""
RUN = "model=fragile particles=41 steps=16 log_points=8 experiment.sample=10 threads=1"

# One interpreter forks every victim, since the imports take longer than a run.
KILLER = """
import io, os, signal, sys
import torch, torch._dynamo
from torchmv.cli.main import main

def save_and_die(content, file, save=torch.save):
    if int(content["parts"].get("step", 0)) != int(os.environ["FATE"].split()[1]):
        return save(content, file)
    save(content, whole := io.BytesIO())
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    signal.raise_signal(signal.SIGKILL)

for victim in sys.argv[1:]:
    os.environ["FATE"], arguments = victim.split(":")
    if not (child := os.fork()):
        if victim.startswith("none"):
            torch.save = save_and_die
        sys.argv = ["torchmv", *arguments.split()]
        main()
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL, victim
"""


@pytest.fixture
def run(command, project, monkeypatch):
    """The command in this process, in the folder `project/name`."""
    (project / "fragile.py").write_text(FRAGILE)
    (project / "conf" / "model" / "fragile.yaml").write_text(MODEL.lstrip())
    interrupt = signal.signal(signal.SIGINT, signal.default_int_handler)

    def run(name, extra="", key="hydra.run.dir", fate="none 0"):
        with monkeypatch.context() as patch:
            patch.setenv("FATE", f"{fate} 0")
            finished = command(f"{RUN} {extra} {key}={name}")
        finished.folder = project / name
        return finished

    yield run
    signal.signal(signal.SIGINT, interrupt)
    sys.modules.pop("fragile", None)


def curves(folder):
    """Every event as it is on the disk, without TensorBoard's own removal of repeats."""
    return [
        (value.tag, event.step, value.simple_value, value.histo.sum)
        for path in sorted(folder.glob("events.*"))
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
    ]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def stored_step(folder):
    return int(torch.load(folder / "checkpoint.pt")["parts"].get("step", 0))


def assert_same_results(resumed, whole):
    assert resumed.code == 0, resumed.err
    found, expected = contents(resumed.folder), contents(whole.folder)
    emptied = [name for name in found if name.startswith("events") and not found[name]]
    assert len(found) - len(emptied) == len(expected)
    for name in ("particles.npy", "moments.csv"):
        assert found[name] == expected[name]
    assert resumed.result["metrics"] == whole.result["metrics"]
    assert curves(resumed.folder) == curves(whole.folder)


def test_killed_runs_resume_to_identical_bits(run, project):
    start = f"{RUN} checkpoint.every=3"
    victims = [
        f"none 0 0:{start} hydra.run.dir=first_write",
        f"SIGKILL 2 0:{start} hydra.run.dir=early",
        f"none 9 0:{start} hydra.run.dir=writing",
        f"none 16 0:{start} hydra.run.dir=last_write",
        f"SIGKILL 6 0:{start} hydra.run.dir=twice",
        f"SIGKILL 15 0:{start} resume=twice",
    ]
    subprocess.run([sys.executable, "-c", KILLER, *victims], check=True, timeout=900)
    whole = run("whole")
    assert [step for tag, step, *_ in curves(whole.folder) if tag == "square"] == [*range(0, 17, 2)]
    kept = {"first_write": None, "early": 0, "writing": 6, "last_write": 15, "twice": 12}
    for name, step in kept.items():
        folder = project / name
        assert ("writ" in name) == any(folder.glob(".checkpoint.pt.*.partial"))
        assert step is None or stored_step(folder) == step
        # A run that began anew would meet this fate.
        resumed = run(name, key="resume", fate=f"raise {step or 0}")
        assert_same_results(resumed, whole)


@pytest.mark.parametrize(("fate", "code"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_writes_a_checkpoint_and_says_how_to_go_on(run, fate, code):
    extra = "experiment.replicas=2 dtype=float32"
    stopped = run("stopped", extra, fate=f"{fate} 5")
    assert (stopped.code, stopped.result["status"]) == (code, "interrupted")
    assert "resume=stopped" in stopped.err and stored_step(stopped.folder) == 6
    assert_same_results(run("stopped", extra, "resume", "raise 5"), run("whole", extra))


def test_a_refusal_leaves_the_folder_untouched(run, project):
    folder = run("run", "checkpoint.every=4", fate="raise 7").folder

    def refused(cause, extra="", key="resume"):
        before = contents(folder)
        assert cause in run("run", extra, key).error
        assert contents(folder) == before

    refused("never overwritten", key="hydra.run.dir")
    refused("seed was 0 and is now 1", "seed=1")
    refused("leave out checkpoint=null", "checkpoint=null")
    with locked(folder):
        refused("still going")
    (project / "fragile.py").write_text(FRAGILE.replace("return super", "return 2 * super"))
    sys.modules.pop("fragile")
    refused("stepper.model.drift was code")
    os.truncate(folder / "checkpoint.pt", 1000)
    refused("truncated")
    assert "not the folder of a run" in run("missing", key="resume").error
    assert not (project / "missing").exists() and not (project / "runs").exists()


def test_a_completed_run_is_left_as_it_is(run):
    first = run("run")
    before = contents(first.folder)
    again = run(f"{first.folder}/checkpoint.pt", key="resume", fate="raise 16")
    assert (again.code, again.out) == (0, first.out) and contents(first.folder) == before


def test_the_saved_config_resumes(run, command):
    stopped = run("run", "checkpoint.every=4", fate="raise 7")
    assert command(f"--config-path {stopped.folder} resume=run").code == 0
    assert np.array_equal(stopped.particles, run("whole").particles)


@pytest.mark.parametrize("key", ["every=0", "every=1.5", "seconds=-1", "every=often"])
def test_a_bad_pace_names_its_key(command, key):
    assert f"checkpoint.{key.partition('=')[0]} must" in command(f"checkpoint.{key}").error


def test_no_checkpoint(run):
    assert "checkpoint.pt" not in contents(run("run", "checkpoint=null").folder)


def test_a_study_resumes_after_its_last_part(command, project, monkeypatch):
    study = "experiment=convergence scheme=tamed_euler particles=8 steps=32 experiment.levels=3"
    study += " experiment.replicas=8"
    command(f"{study} hydra.run.dir=whole")
    write, written = Store.__setitem__, []

    def write_and_stop(store, name, value):
        write(store, name, value)
        written.append(name)
        if len(written) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Store, "__setitem__", write_and_stop)
    assert command(f"{study} hydra.run.dir=study").code == 130
    assert command(f"{study} resume=study").code == 0
    assert len(written) == len(set(written)) > 2
    tables = [(project / name / "convergence.csv").read_bytes() for name in ("study", "whole")]
    assert tables[0] == tables[1]


def test_a_sweep_resumes_its_unfinished_jobs(run, command, monkeypatch):
    sweep = f"-m {RUN} particles=10,41,42".replace("particles=41 ", "")
    monkeypatch.setenv("FATE", "SIGINT 5 0")
    stopped = command(sweep)
    assert [job.result["status"] for job in stopped.jobs] == ["completed", "interrupted"]
    first = contents(stopped.jobs[0].folder)
    monkeypatch.delenv("FATE")
    assert "different settings" in command(f"{sweep} seed=1 resume={stopped.folder}").error
    assert command(f"{sweep} resume={stopped.folder}").code == 0
    assert [job.result["status"] for job in stopped.jobs] == ["completed"] * 3
    assert contents(stopped.jobs[0].folder) == first
    assert np.array_equal(stopped.jobs[1].particles, run("whole").particles)


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return str(listener.getsockname()[1])


def test_torchrun_reports_a_failed_rank_and_resumes_on_other_numbers_of_processes(run, project):
    def torchrun(arguments, fate):
        options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
        environment = {
            "FATE": fate,
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        }
        return subprocess.run(
            [sys.executable, "-m", "torch.distributed.run", *options, "-m", "torchmv", *arguments],
            env={**os.environ, **environment},
            capture_output=True,
            text=True,
            timeout=900,
        )

    extra = "device=cpu checkpoint.every=4"
    failed = torchrun(f"{RUN} {extra}".split(), "raise 7 1")
    (folder,) = (project / "runs").iterdir()
    cause = "Rank 1 stopped with ValueError: out of tea"
    assert failed.returncode and failed.stderr.count(cause) == 1, failed.stderr
    assert cause in json.loads((folder / "result.json").read_text())["cause"]
    assert stored_step(folder) == 4

    alone = run(folder, extra, "resume", "raise 11")
    assert stored_step(folder) == 8
    finished = torchrun(f"{RUN} {extra} resume={folder}".split(), "raise 8 0")
    assert finished.returncode == 0 and finished.stdout.count("results in") == 1, finished.stderr
    whole = run("whole")
    np.testing.assert_allclose(alone.particles, whole.particles, rtol=0, atol=1e-12)
    assert alone.result["metrics"] == pytest.approx(whole.result["metrics"], abs=1e-12)
    assert "processes 1 to 2" in alone.result["notes"][-1]
    for found, expected in zip(curves(folder), curves(whole.folder), strict=False):
        if found[0] != "notes":
            assert found == pytest.approx(expected, abs=1e-6)


def test_a_study_from_when_previous_was_the_default_resumes(command):
    study = "experiment=convergence scheme=tamed_euler particles=8 steps=16 experiment.levels=2"
    first = command(f"{study} experiment.reference=previous")
    (first.folder / "result.json").unlink()
    assert command(f"{study} resume={first.folder}").code == 0
    assert first.result["status"] == "completed"
    assert "reference" in command(f"{study} experiment.reference=fine resume={first.folder}").error


def torchrun_with_a_restart(arguments):
    options = ["--nproc-per-node=2", "--max-restarts=1", "--master-addr=127.0.0.1"]
    options.append(f"--master-port={free_port()}")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *options, "-m", "torchmv", *arguments],
        env={**os.environ, "FATE": "SIGKILL 7 1", "GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=900,
    )


def test_torchrun_restarts_an_unchanged_command_from_its_checkpoint(run, project):
    finished = torchrun_with_a_restart(f"{RUN} device=cpu checkpoint.every=4".split())
    assert finished.returncode == 0, finished.stderr
    (folder,) = (project / "runs").iterdir()
    assert (project / "steps 0").read_text().split() == [*"1234567", *map(str, range(5, 17))]
    found = np.load(folder / "particles.npy")
    np.testing.assert_allclose(found, run("whole").particles, rtol=0, atol=1e-12)


def test_a_submitit_job_is_requeued_and_goes_on_from_its_checkpoint(
    run, command, project, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setenv("FATE", "SIGUSR2 5 0")
        sweep = command(f"-m {RUN} hydra/launcher=submitit_local")
    assert sweep.code == 0, sweep.err
    assert "Requeued job" in "".join(log.read_text() for log in sweep.folder.rglob("*_log.out"))
    assert (project / "steps 0").read_text().split() == list(map(str, range(1, 17)))
    assert_same_results(sweep.jobs[0], run("whole"))


@pytest.mark.parametrize("arguments", ["", "hydra.run.dir=named", "-m seed=0,1"])
def test_a_requeued_slurm_job_resumes_and_no_other_does(
    arguments, run, command, project, monkeypatch
):
    def attempt(job, restarts, fate):
        with monkeypatch.context() as patch:
            for name, value in {"JOB_ID": job, "RESTART_COUNT": restarts}.items():
                patch.setenv(f"SLURM_{name}", value)
            patch.setenv("FATE", fate)
            return command(f"{arguments} {RUN}")

    assert attempt("7", "0", "SIGUSR1 5 0").code == 128 + signal.SIGUSR1
    (folder,) = [path.parent for path in project.rglob("checkpoint.pt")]
    before = contents(folder)
    for other in (("8", "1"), ("7", "0")) if "named" in arguments else [("8", "1")]:
        attempt(*other, "none 0 0")
        assert contents(folder) == before
    resumed = attempt("7", "1", "raise 17 0" if "-m" in arguments else "raise 5 0")
    resumed.folder = folder
    assert_same_results(resumed, run("whole"))


def test_resume_auto_starts_a_run_or_continues_it(run):
    assert run("run", "resume=auto", fate="SIGTERM 5").code == 143
    assert_same_results(run("run", "resume=auto", fate="raise 5"), run("whole"))


@pytest.mark.parametrize("name", ["José (1)", "a,b", "it's $5 & more", "auto", "1e3"])
def test_the_printed_hint_resumes(name, run, command, project, monkeypatch):
    quoted = name.replace("'", "\\'")
    monkeypatch.setenv("FATE", "SIGINT 5 0")
    stopped = command([*RUN.split(), f"hydra.run.dir='{quoted}'"])
    monkeypatch.setenv("FATE", "raise 5 0")
    hint = stopped.err.rpartition("command with ")[2]
    typed = subprocess.check_output(["sh", "-c", f"printf %s {hint}"], encoding="utf-8")
    assert command([*RUN.split(), typed]).code == 0
    assert (project / name / "particles.npy").exists()
    assert command([*RUN.split(), f"resume={name}"]).code == 0  # without quotes for Hydra


def test_a_live_tensorboard_follows_a_resumed_run(run):
    folder = run("run", "checkpoint.every=4", fate="raise 7").folder
    live = EventAccumulator(str(folder)).Reload()
    assert [event.step for event in live.Tensors("mean")] == [0, 2, 4, 6]
    assert run("run", "seed=1", "resume").code == 1
    live.Reload()
    for fate, last in (("raise 13", 12), ("none 0", 16)):
        run("run", "checkpoint.every=4", "resume", fate)
        assert [event.step for event in live.Reload().Tensors("mean")] == [*range(0, last + 1, 2)]


def test_a_folder_is_locked_where_only_files_can_be(run, command, project, monkeypatch):
    monkeypatch.setattr("torchmv.cli.locks._CAN_LOCK_FOLDERS", False)
    folder = run("run", "checkpoint.every=4", fate="raise 7").folder
    with locked(folder):
        assert "still going" in run("run", key="resume").error
    assert_same_results(run("run", key="resume"), run("whole"))
    assert command("model.sigma=wrong").folder is None


def test_a_run_that_resumes_on_a_gpu_is_not_promised_the_same_bits(tmp_path):
    versions = {"torch": "2", "torchmv": "1"}
    for device, count in (("cpu", 0), ("cuda", 1)):
        timing = {"device": device, "threads": 1, "processes": 1}
        result = Result("running", versions=versions, timing=timing)
        assert len(PreviousRun(tmp_path, result, ()).notes(result)) == count


def test_a_completed_run_is_not_passed_off_as_that_of_new_data(command, project):
    arguments = "steps=2 initial=file initial.path=x.npy hydra.run.dir=run resume=auto"
    np.save(project / "x.npy", np.ones((4, 1)))
    first, again = command(arguments), command(arguments)
    assert again.code == 0 and again.out.split("completed")[0] == first.out.split("completed")[0]
    np.save(project / "x.npy", np.zeros((4, 1)))
    assert "different settings" in command(arguments).error


def test_each_task_of_a_requeued_job_finds_its_own_timed_folder(command, project, monkeypatch):
    arguments = "particles=2 steps=2 seed='${oc.decode:${oc.env:SLURM_PROCID}}'"
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    for restarts, task in ("00", "01", "10", "11"):
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        monkeypatch.setenv("SLURM_PROCID", task)
        assert command(f"{arguments} hydra.run.dir=out/deep/${{now:%S_%f}}").code == 0
    assert len(list(project.glob("out/deep/*"))) == 2


def test_a_requeued_search_goes_on_without_a_seed_and_with_new_workers(
    command, project, monkeypatch
):
    search = "-m hydra/sweeper=optuna hydra.sweeper.n_trials=2 objective=mean model=decay"
    monkeypatch.setenv("SLURM_JOB_ID", "9")
    for restarts in "01":
        monkeypatch.setenv("SLURM_RESTART_COUNT", restarts)
        monkeypatch.setattr("torchmv.cli.job.restarts", SimpleNamespace(restart_key=lambda: None))
        assert command(f"{search} particles=2 steps=2 model.rate=interval(0,1)").code == 0
    assert len(list(project.glob("runs/*/*/result.json"))) == 2
