"""Continued runs, `seed=None` and a model's state on two processes, which run this file."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.testing import assert_close

import torchmv as mv

X0 = torch.linspace(0.5, 1.5, 7, dtype=torch.float64).view(7, 1)
PATH = mv.BrownianPath(3, 6, "legendre")


class Stop(Exception):
    pass


class Ramp(mv.McKeanVlasovSDE):
    """Its drift reads how many different times it has seen."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def drift(self, t, x, mu):
        self.seen.add(float(t))
        return len(self.seen) * mu.mean() / 10 - x

    def diffusion(self, t, x, mu):
        return 0.5


def stop_at_four(step, t, x):
    if step == 4:
        raise Stop


class Sums(mv.Hook):
    def __init__(self):
        self.sums = {}

    def __call__(self, state):
        self.sums[state.step] = state.x.sum().item()

    def state_dict(self):
        return self.sums

    def load_state_dict(self, state):
        self.sums = state


def check_hooks(folder, x0, group):
    whole, resumed, file = Sums(), Sums(), mv.Checkpoint(folder / "hooks.pt", 1)
    run = functools.partial(
        mv.solve, mv.Euler(mv.models.Example2()), x0, t1=1, steps=6, group=group
    )
    run(hooks=[whole])
    with pytest.raises(Stop):
        run(hooks=[Sums()], checkpoint=file, callback=stop_at_four)
    run(hooks=[resumed], checkpoint=file)
    assert resumed.sums == whole.sums


def check_rank(folder, rank):
    rows, group = (slice(0, 3), slice(3, 7))[rank], dist.group.WORLD
    stepper = mv.Milstein(mv.models.Example3(), mv.Taming())
    first = mv.solve(stepper, X0[rows], t1=1, steps=3, noise=PATH, group=group)
    whole = mv.solve(stepper, X0, t1=2, steps=6, noise=mv.BrownianPath(3, 12, "legendre"))
    second = mv.solve(stepper, first, t1=2, steps=3, group=group)
    assert_close(second.final, whole.final[rows], rtol=0, atol=1e-12)
    with pytest.raises(ValueError, match="same group"):
        mv.solve(stepper, first, t1=2, steps=3)
    check_hooks(folder, X0[rows], group)

    torch.manual_seed(0)
    plain = mv.solve(mv.Euler(Ramp()), X0, t1=1, steps=6, seed=None)
    torch.manual_seed(rank)
    options = {"t1": 1, "steps": 6, "seed": None, "checkpoint": mv.Checkpoint(folder / "run.pt", 1)}
    with pytest.raises(Stop):
        mv.solve(mv.Euler(Ramp()), X0[rows], **options, group=group, callback=stop_at_four)
    dist.barrier()
    (alone := folder / f"alone{rank}.pt").write_bytes((folder / "run.pt").read_bytes())
    dist.barrier()
    resumed = mv.solve(mv.Euler(Ramp()), X0[rows], **options, group=group)
    assert resumed.seed == plain.seed
    assert_close(resumed.final, plain.final[rows], rtol=0, atol=1e-12)
    resumed = mv.solve(mv.Euler(Ramp()), X0, **{**options, "checkpoint": alone})
    assert_close(resumed.final, plain.final, rtol=0, atol=1e-12)


def test_two_processes_continue_and_share_a_new_seed(tmp_path):
    loopback = "lo" if sys.platform == "linux" else "lo0"
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    commands = ([sys.executable, __file__, tmp_path, rank] for rank in "01")
    processes = [subprocess.Popen(command, env=environment) for command in commands]
    try:
        assert [process.wait(600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    dist.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    check_rank(folder, rank)
    dist.destroy_process_group()
