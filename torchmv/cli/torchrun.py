"""The command as one of the processes that `torchrun` starts."""

import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from omegaconf import DictConfig

from torchmv.cli.assembly import assemble
from torchmv.cli.errors import ConfigError
from torchmv.cli.folders import release
from torchmv.cli.isolation import configured
from torchmv.cli.launch import Launch
from torchmv.parallel.processes import Processes, ProcessLost
from torchmv.reporting.report import Report
from torchmv.studies.accuracy_warnings import collecting_accuracy_warnings

_REPORTED = "reported"
_SECONDS_TO_REPORT = 20.0


def rank() -> int | None:
    """This process's rank if it is one of several, from the variables that torchrun sets."""
    several = int(os.environ.get("WORLD_SIZE") or 1) > 1 and "MASTER_ADDR" in os.environ
    return int(os.environ["RANK"]) if several and "RANK" in os.environ else None


@contextmanager
def process_group(config: DictConfig) -> Iterator[Processes]:
    """Join the group of all processes, over NCCL with one GPU each or else over gloo."""
    if rank() is None:
        yield Processes()
        return
    device = str(config.get("device"))
    on_gpus = device != "cpu" and torch.cuda.is_available()
    if on_gpus:
        local, gpus = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
        if ":" in device or local >= gpus:
            raise ConfigError(
                f"under torchrun each process takes a GPU of its own, and PyTorch sees {gpus}; "
                "start no more processes than that with device=auto, or use device=cpu"
            )
        torch.cuda.set_device(local)
    store, own, count = next(dist.rendezvous("env://"))
    store = dist.PrefixStore(_attempt(store, own, count), store)
    dist.init_process_group("nccl" if on_gpus else "gloo", store=store, rank=own, world_size=count)
    processes = Processes(dist.group.WORLD)
    try:
        with processes.sharing_errors():
            yield processes
    finally:
        if processes.rank == 0:
            processes.post(_REPORTED, "yes")
    dist.destroy_process_group()  # after a failure it would wait for the others


def _attempt(store: dist.Store, own: int, count: int) -> str:
    """A new name that all processes agree on.

    After a restart torchrun's store still holds the addresses of the dead processes, and its count
    of restarts may differ between nodes. So each process asks rank 0 under a name of its own.
    """
    name = uuid.uuid4().hex
    if own:
        store.set(f"torchmv/question/{own}", name)
        name = store.get(f"torchmv/answer/{name}").decode()
        store.add(f"torchmv/joined/{name}", 1)
        return name
    deadline = time.monotonic() + dist.default_pg_timeout.total_seconds()
    while store.add(f"torchmv/joined/{name}", 0) < count - 1:
        if time.monotonic() > deadline:
            raise ProcessLost("Not all processes have started. Their own output may say why.")
        for question in store.multi_get([f"torchmv/question/{k}" for k in range(1, count)]):
            store.set(f"torchmv/answer/{question.decode()}", name)
        time.sleep(0.05)
    return name


def run_follower(config: DictConfig, launch: Launch, processes: Processes) -> None:
    """Run the job on a rank other than 0, which writes nothing and leaves the report to rank 0."""
    try:
        with (
            processes.sharing_errors(),
            configured(config, launch) as (settings, _, _),
            collecting_accuracy_warnings(),
        ):
            experiment, run = assemble(settings, launch, Report(launch.folder), processes)
            unfinished = processes.exchange(True)[0]  # rank 0 has looked at its folder
            release(launch.folder)  # Hydra has made one for each process
            if unfinished:
                experiment(run)
    except ProcessLost:
        raise
    except Exception:
        # Once one process has failed, torchrun ends the others.
        deadline = time.monotonic() + _SECONDS_TO_REPORT
        while not processes.read(_REPORTED):
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
        raise SystemExit(1) from None
    finally:
        release(launch.folder)
