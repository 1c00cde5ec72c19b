"""Replacements for those defaults of Hydra's plugins that would lose a job, a search or a GPU."""

import os

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.plugins.config_source import ConfigLoadError

_VISIBLE, _OF_SWEEP = "CUDA_VISIBLE_DEVICES", "TORCHMV_SWEEP_VISIBLE_DEVICES"
_SEED = "TORCHMV_SEARCH_SEED"
_DEFAULTS = [
    # A job is requeued at its time limit, instead of lost.
    ("hydra/launcher", "submitit_slurm", "max_num_timeout", 100),
    # One's own machine has no queue, so a job may take a year instead of an hour.
    ("hydra/launcher", "submitit_local", "timeout_min", 365 * 24 * 60),
    # A search that resumes must propose the same jobs again.
    *(
        ("hydra/sweeper/sampler", name, "seed", f"${{oc.decode:${{oc.env:{_SEED},null}}}}")
        for name in ("tpe", "random", "cmaes", "nsgaii", "motpe")
    ),
]


def replace_defaults() -> None:
    """Change the options that the plugins have registered. A user's own values still win."""
    store = ConfigStore.instance()
    for group, name, key, value in _DEFAULTS:
        try:
            option = store.load(f"{group}/{name}.yaml")
        except ConfigLoadError:  # The plugin is not installed.
            continue
        if key in option.node:
            option.node[key] = value
            store.store(name, option.node, group, option.package, option.provider)


def prepare_sweep(seed: int | None) -> None:
    """Give a search its seed, and tell the jobs, which inherit the environment, about the GPUs."""
    for name, value in ((_SEED, seed), (_OF_SWEEP, os.environ.get(_VISIBLE))):
        os.environ.pop(name, None)
        if value is not None:
            os.environ[name] = str(value)


def show_gpus_to_local_job() -> None:
    """Undo that `submitit_local` hides all GPUs without `gpus_per_node`, before CUDA starts."""
    hydra = HydraConfig.get()
    chosen = hydra.launcher.get("gpus_per_node") is not None or _VISIBLE in hydra.job.env_set
    if os.environ.get("SUBMITIT_EXECUTOR") == "local" and not chosen:
        os.environ.pop(_VISIBLE, None)
        if _OF_SWEEP in os.environ:
            os.environ[_VISIBLE] = os.environ[_OF_SWEEP]
