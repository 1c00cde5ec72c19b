"""What Hydra knows about the current job beyond its configuration."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.types import RunMode
from omegaconf import OmegaConf

from torchmv.cli.folders import MULTIRUN, sweep_plan

GROUPS = ("model", "scheme", "initial", "experiment")


@dataclass(frozen=True)
class Launch:
    """A job's folders, and what the command line asked of it."""

    folder: Path  # for the outputs
    origin: Path  # where the command started
    choices: Mapping[str, str]  # the option taken from each group
    overridden: tuple[str, ...]  # the keys on the command line
    typed: tuple[str, ...]  # the command line's overrides, with all the values of a sweep
    files: tuple[str, ...]  # the names of the primary YAML file and of each chosen option
    sources: tuple[Path, ...]  # the folders searched for YAML files, in order
    job: int | None  # the number in a sweep
    concurrent: int  # the jobs that may share this machine, this one included
    restarted: bool  # whether the job belongs to a sweep that a scheduler has started again

    @classmethod
    def current(cls) -> "Launch":
        hydra = HydraConfig.get()
        runtime = hydra.runtime
        origin = Path(runtime.cwd)
        overrides = as_written(hydra.overrides.task)
        sweeping = hydra.mode == RunMode.MULTIRUN
        concurrent, typed, plan = 1, overrides, {}
        if sweeping:
            typed = sweep_overrides(origin / hydra.sweep.dir) or []
            batch = hydra.sweeper.get("max_batch_size") or hydra.sweeper.get("n_jobs")
            plan = sweep_plan(origin / hydra.sweep.dir)
            limits = plan["jobs"], batch, _workers(hydra.launcher)
            concurrent = min(filter(None, limits), default=1)
        return cls(
            folder=Path(runtime.output_dir),
            origin=origin,
            choices={group: str(runtime.choices.get(group) or "custom") for group in GROUPS},
            overridden=tuple(each.key_or_group for each in parse_overrides(overrides)),
            typed=tuple(typed),
            files=(str(hydra.job.config_name), *(f"{k}/{v}" for k, v in runtime.choices.items())),
            sources=tuple(Path(s.path) for s in runtime.config_sources if s.schema == "file"),
            job=hydra.job.num if sweeping else None,
            concurrent=concurrent,
            restarted=plan.get("resumed", False),
        )

    def find(self, name: str) -> list[Path]:
        """The YAML files with this name, such as "model/example1", in the order of the search."""
        paths = (source / f"{name.removesuffix('.yaml')}.yaml" for source in self.sources)
        return [path for path in paths if path.is_file()]


def as_written(node: Any) -> Any:
    """A node as lists and dicts, with its interpolations left unresolved."""
    return OmegaConf.to_container(node)


def parse_overrides(arguments: Iterable[str]) -> list[Override]:
    # The loader lets `model=glob(example*)` list its options.
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    return parser.parse_overrides(list(arguments))


def sweep_overrides(folder: Path) -> list[str] | None:
    """The overrides of a sweep as they were typed, or None if they were not stored."""
    if (path := folder / MULTIRUN).exists():  # Only Hydra's own sweeper writes this file.
        return as_written(OmegaConf.load(path))["hydra"]["overrides"]["task"]
    return sweep_plan(folder).get("overrides")


def _workers(launcher: Mapping) -> int | None:
    """How many jobs `launcher` runs at once on one set of cores; None for all of them."""
    if launcher["_target_"].endswith(".LocalLauncher"):
        return None
    # Slurm gives each job its own cores, and joblib counts down from all cores with n_jobs < 0.
    workers = launcher.get("n_jobs") or 1
    return workers if workers > 0 else None
