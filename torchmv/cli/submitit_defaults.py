"""Replacements for those defaults of the submitit launchers that would lose a job or its GPU."""

import os
from collections.abc import Collection

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, read_write

_VISIBLE, _OF_SWEEP = "CUDA_VISIBLE_DEVICES", "TORCHMV_SWEEP_VISIBLE_DEVICES"
# For each launcher: a key, its own default, and ours. Slurm's jobs are requeued at their time limit
# instead of lost. One's own machine has no queue, so a job may take a year instead of an hour.
_DEFAULTS = {
    "SlurmLauncher": ("max_num_timeout", 0, 100),
    "LocalLauncher": ("timeout_min", 60, 365 * 24 * 60),
}


def prepare_launcher(launcher: DictConfig, overridden: Collection[str]) -> None:
    """Replace a default that the command line leaves alone, and note the GPUs that are visible."""
    if found := _DEFAULTS.get(launcher["_target_"].rpartition(".")[2]):
        key, theirs, ours = found
        if launcher.get(key) == theirs and f"hydra.launcher.{key}" not in overridden:
            with read_write(launcher):
                launcher[key] = ours
    os.environ.pop(_OF_SWEEP, None)
    if _VISIBLE in os.environ:
        os.environ[_OF_SWEEP] = os.environ[_VISIBLE]  # The jobs inherit it.


def show_gpus_to_local_job() -> None:
    """Undo that `submitit_local` hides all GPUs without `gpus_per_node`, before CUDA starts."""
    hydra = HydraConfig.get()
    chosen = hydra.launcher.get("gpus_per_node") is not None or _VISIBLE in hydra.job.env_set
    if os.environ.get("SUBMITIT_EXECUTOR") == "local" and not chosen:
        os.environ.pop(_VISIBLE, None)
        if _OF_SWEEP in os.environ:
            os.environ[_VISIBLE] = os.environ[_OF_SWEEP]
