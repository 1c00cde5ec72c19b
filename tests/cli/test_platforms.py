"""The command on other platforms and launchers, with stand-ins for what is not here."""

import io
import sys

import pytest
import torch

from torchmv import devices
from torchmv.cli import quoting

SMALL = "particles=4 steps=2"


@pytest.mark.parametrize("arguments", ["coordinates=['θ']  dim=1 +_name='δ'", "-m +_name='θ','δ'"])
def test_a_stream_without_greek_letters_does_not_fail_a_run(arguments, command, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    assert command(f"{arguments} {SMALL}").code == 0
    assert b"\\u03b4" in stream.buffer.getvalue()


def test_the_hint_for_windows_has_quotes_that_its_shells_remove(monkeypatch):
    monkeypatch.setattr(quoting.sys, "platform", "win32")
    assert quoting.as_argument("resume", "C:/José (1)") == "\"resume='C:/José (1)'\""


def test_mps_is_refused_by_name(command):
    assert "MPS has no float64" in command("device=mps").error


@pytest.fixture
def old_driver(monkeypatch):
    ones = torch.ones

    def failing(*shape, device=None, **options):
        if str(device).startswith("cuda"):
            raise RuntimeError("The NVIDIA driver on your system is too old.\nUpdate it.")
        return ones(*shape, device=device, **options)

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", failing)
    devices.why_unusable.cache_clear()
    yield
    devices.why_unusable.cache_clear()


def test_a_gpu_whose_driver_is_too_old_is_passed_over_with_a_note(command, old_driver):
    result = command(SMALL).result
    assert result["timing"]["device"] == "cpu" and "too old" in result["notes"][-1]
    assert "too old" in command(f"{SMALL} device=cuda").error


@pytest.mark.parametrize(("option", "seen"), [("", "2,3"), ("hydra.launcher.gpus_per_node=0", "")])
def test_a_local_submitit_job_sees_the_gpus_of_its_command(
    option, seen, command, project, monkeypatch
):
    (project / "spy.py").write_text(
        "import os\nfrom torchmv.experiments.run import Outcome\n"
        "def spy(run):\n"
        "    names = 'CUDA_VISIBLE_DEVICES', 'SUBMITIT_LOCAL_TIMEOUT_S'\n"
        "    return Outcome({name: os.environ[name] for name in names})"
    )
    (project / "conf" / "experiment").mkdir()
    (project / "conf" / "experiment" / "spy.yaml").write_text("_target_: spy.spy")
    for name in ("CUDA_VISIBLE_DEVICES", "TORCHMV_SWEEP_VISIBLE_DEVICES"):
        monkeypatch.setenv(name, "2,3" if name.startswith("CUDA") else "stale")
    sweep = command(f"-m experiment=spy device=cpu hydra/launcher=submitit_local {option}")
    assert sweep.code == 0, sweep.err
    visible, seconds = sweep.jobs[0].result["metrics"].values()
    assert visible == seen and int(seconds) > 30 * 24 * 3600


@pytest.mark.parametrize(("option", "count"), [("", 100), ("hydra.launcher.max_num_timeout=0", 0)])
def test_slurm_is_asked_to_requeue_a_job_at_its_time_limit(option, count, command, monkeypatch):
    def executor(**options):
        raise ValueError(f"asked for {options['slurm_max_num_timeout']} further attempts")

    monkeypatch.setattr("submitit.AutoExecutor", executor)
    assert f"for {count} further" in command(f"-m hydra/launcher=submitit_slurm {option}").error
