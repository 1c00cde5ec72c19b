"""Process-wide state, set for one job and put back for the next."""

import os
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, chdir, contextmanager
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig, OmegaConf

from torchmv.cli.errors import ConfigError
from torchmv.cli.labels import with_labels
from torchmv.cli.launch import Launch, as_written
from torchmv.cli.settings import Settings
from torchmv.noise.generator import derive_seed


def thread_share(concurrent: int) -> int:
    """This job's part of the cores, and no more than PyTorch would take by itself."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    cores = min(cores, int(os.environ.get("SLURM_CPUS_PER_TASK", cores)))
    return max(1, min(torch.get_num_threads(), cores // concurrent))


@contextmanager
def configured(
    config: DictConfig, launch: Launch
) -> Iterator[tuple[Settings, dict[str, Any], list[str]]]:
    """Isolate a job, and yield its settings, their configured values, and notes on them."""
    values = _resolved(config)
    # Finding the labels imports the user's modules, so the job must be isolated first.
    provisional = {**values, "coordinates": None, "device": str(values.get("device"))}
    settings = Settings.from_config(provisional)
    if settings.times is not None:
        config = _spanning(settings.times, config, launch)
        values = _resolved(config)
    with _isolated(settings, launch):
        values, notes = with_labels(values, as_written(config), launch)
        settings = Settings.from_config(values)
        yield settings, values, [*notes, *settings.notes()]


def _resolved(config: DictConfig) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def _spanning(times: Sequence[float], config: DictConfig, launch: Launch) -> Any:
    """`config` with the t0, t1 and steps of `times`, so that interpolations and reports agree."""
    grid = {"t0": times[0], "t1": times[-1], "steps": len(times) - 1}
    for key in grid:
        if key in launch.overridden:
            raise ConfigError(f"times takes the place of {key}; leave out {key}, or add times=null")
    return OmegaConf.merge(config, grid, {"times": times})


@contextmanager
def _isolated(settings: Settings, launch: Launch) -> Iterator[None]:
    """Give a job the same global state, whichever jobs ran before it in this process.

    The default dtype is the job's, so that `torch.tensor(0.1)` in a user's model is not rounded
    to float32 first. The global generators follow the job's seed, so that a network's initial
    weights are reproducible. Modules in the launch folder can be imported.
    """
    with ExitStack() as stack:
        stack.enter_context(chdir(launch.origin))
        stack.callback(setattr, sys, "path", sys.path)
        sys.path = [*sys.path, str(launch.origin)]

        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        stack.callback(torch.set_num_threads, torch.get_num_threads())
        torch.set_default_dtype(settings.torch_dtype)
        torch.set_num_threads(settings.threads or thread_share(launch.concurrent))

        device = settings.torch_device
        stack.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        seed = derive_seed(settings.seed, "global")
        torch.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)

        stack.enter_context(torch.no_grad())
        yield
