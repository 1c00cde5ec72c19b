"""What the memory check finds to be free, and what it expects a run to need."""

import subprocess
import sys

import pytest
import torch

import torchmv as mv
from torchmv import _torch, devices, memory
from torchmv.noise.driver import System
from torchmv.noise.fields import Field
from torchmv.noise.grid import Grid
from torchmv.solver import footprint

MB = 2**20
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v.")


@pytest.mark.parametrize(
    ("line", "root", "limit", "use", "prefix", "none"),
    [
        ("0::", "", "memory.max", "memory.current", "", "max"),
        (
            "4:cpu,memory:",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_",
            2**62,
        ),
    ],
)
def test_the_tightest_enclosing_group_counts(
    line, root, limit, use, prefix, none, tmp_path, monkeypatch
):
    (tmp_path / "own").write_text(f"9:pids:/other\n{line}/slurm/job_7/step_0\n")
    for group, most, used in [
        ("slurm", 900 * MB, 500 * MB),
        ("slurm/job_7", 300 * MB, 250 * MB),
        ("slurm/job_7/step_0", none, 200 * MB),
    ]:
        (folder := tmp_path / root / group).mkdir(parents=True)
        (folder / limit).write_text(f"{most}\n")
        (folder / use).write_text(f"{used}\n")
        (folder / "memory.stat").write_text(f"anon 1\n{prefix}inactive_file {40 * MB}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.available() == (300 - 250 + 40) * MB


UNDER_A_LIMIT = """
import resource, psutil, torch, torchmv as mv
x0 = torch.ones(4_000_000, 1, dtype=torch.float64)
limit = psutil.Process().memory_info().vms + 18 * x0.nbytes
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(mv.solve(mv.Euler(mv.models.Example2()), x0, t1=0.1, steps=2).final.isfinite().all())
mv.solve(mv.Milstein(mv.models.Example3(), mv.Taming()), x0, t1=0.1, steps=2)
"""


@linux_only
def test_under_ulimit_euler_runs_where_milstein_is_refused():
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True)
    assert "True" in done.stdout, done.stderr
    assert "MemoryError: A step of 4,000,000 particles would need" in done.stderr


@pytest.mark.parametrize("particles", [4096, 2**20, 2**25])
def test_a_block_of_noise_on_a_gpu_stays_within_its_estimate(particles):
    system = System((particles, 1), 0, torch.float32, torch.device("meta"))
    driver = mv.BrownianPath(0, 2**14).bind(system, Grid(0.0, 1.0, 2**14))
    peak = footprint._Peak(lambda value: True)
    with _torch.intercepting(peak):
        for step in (0, driver.block_steps(Field.DW)):
            driver.field(Field.DW, step)
    assert peak.most <= driver.peak_bytes(Field.DW) <= 2 * peak.most
    assert particles > devices.GPU.noise_block or peak.most < 200 * MB
