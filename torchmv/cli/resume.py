"""`resume=<folder>`: continue a run or a sweep in the folder where it stopped."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from torchmv.cli import restarts
from torchmv.cli.errors import ConfigError
from torchmv.cli.folders import CHECKPOINT, CONFIG, RESULT, SWEEP
from torchmv.cli.launch import as_written, sweep_overrides
from torchmv.cli.quoting import hydra_quoted
from torchmv.reporting.result import Result, read_result
from torchmv.storage.checkpoint import read_checkpoint, require_same
from torchmv.storage.fingerprint import fingerprint

# These keys may change on resuming, because they do not affect what a run computes.
_IGNORED = ("resume", "objective", "checkpoint", "device", "threads", "figure", "defaults")
AUTO = "auto"
_REFERENCE = "experiment.reference"
_GPU_NOTE = "resumed on a GPU, whose sums have no fixed order, so the last bits may differ"
# The keys that a shipped model's or law's file has gained, with the values that older runs had.
_ADDED = {
    "torchmv.models.KellerSegel": {"bins": None},
    "torchmv.experiments.initial_file.ParticleFile": {"skip_footer": None, "frame": None},
}
# Likewise the top-level keys that the command has gained.
_ADDED_KEYS: dict[str, Any] = {"events": [], **dict.fromkeys(("times", "stop", "delay", "shared"))}
_FOLDERS = ("hydra.run.dir=", "hydra.sweep.dir=")


def with_resume_folder(arguments: Sequence[str], must_exist: bool) -> list[str]:
    """The command line with Hydra's output folder set to that of the run to continue, if any."""
    given = [each for each in arguments if each.lstrip("+").startswith("resume=")]
    value = OverridesParser.create().parse_override(given[-1]).value() if given else None
    if value is None or (value == AUTO and not _holds_run(Path(AUTO))):
        folder = restarts.earlier_folder()
        return list(arguments) if folder is None else _in_folder(arguments, folder)
    # The text as it was typed, because Hydra reads a name such as 2026_01 as a number.
    typed = given[-1].partition("=")[2]
    folder = Path(value if isinstance(value, str) else typed).expanduser()
    folder = folder.parent if folder.name == CHECKPOINT else folder
    if must_exist and not _holds_run(folder):
        raise ConfigError(f"resume={folder} is not the folder of a run or a sweep")
    return _in_folder(arguments, folder)


def _in_folder(arguments: Sequence[str], folder: Path) -> list[str]:
    kept = [each for each in arguments if not each.lstrip("+").startswith(_FOLDERS)]
    # Overrides must stand together.
    place = next((k for k, each in enumerate(kept) if k and re.match(r"[^-=][^=]*=", each)), 1)
    quoted = hydra_quoted(str(folder).replace("${", "\\${"))
    return [*kept[:place], *(key + quoted for key in _FOLDERS), *kept[place:]]


def _holds_run(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (RESULT, CHECKPOINT, SWEEP))


def resumes(resume: object, folder: Path) -> bool:
    """Whether the run or the sweep in `folder` is to be continued, given the key `resume`."""
    if resume == AUTO:
        return _holds_run(folder)
    return resume is not None or restarts.holds_earlier_attempt(folder)


@dataclass(frozen=True)
class PreviousRun:
    """What the stopped run has left in its folder."""

    folder: Path
    result: Result | None
    leftovers: tuple[Path, ...]

    @classmethod
    def find(cls, folder: Path, in_sweep: bool) -> "PreviousRun | None":
        """Read the folder, or return None for a job of a sweep that had not started."""
        if not any((folder / name).exists() for name in (RESULT, CHECKPOINT)):
            if in_sweep:
                return None
            if (folder / SWEEP).exists():
                raise ConfigError(f"resume={folder} holds a sweep; repeat its command with -m")
            raise ConfigError("resume must be given on the command line")
        result, path = None, folder / RESULT
        if path.exists() and path.stat().st_size:  # a kill can leave the claim empty
            result = read_result(path)
        stale = ("error.txt", ".*.partial", "last_finite_particles.npy")
        return cls(folder, result, tuple(path for name in stale for path in folder.glob(name)))

    @property
    def completed(self) -> bool:
        return self.result is not None and self.result.status == "completed"

    @property
    def has_checkpoint(self) -> bool:
        return (self.folder / CHECKPOINT).exists()

    def check(self, config: Mapping[str, Any]) -> None:
        """Refuse another configuration. The checkpoint has a check of its own when it is opened."""
        if (path := self.folder / CONFIG).exists():
            before, now = map(_compared_settings, (as_written(OmegaConf.load(path)), config))
            # Older runs have the default "previous", whose stored results "auto" can reuse.
            if (before.get(_REFERENCE), now.get(_REFERENCE)) == ("'previous'", "'auto'"):
                before[_REFERENCE] = now[_REFERENCE]
            require_same(self.folder, before, now)
        if self.has_checkpoint and self.completed:
            read_checkpoint(self.folder / CHECKPOINT)
        elif self.has_checkpoint and config["checkpoint"] is None:
            raise ConfigError("resume needs the checkpoint; leave out checkpoint=null")

    def notes(self, now: Result) -> list[str]:
        """The earlier notes, and a caveat if the run continues with different rounding."""
        if self.result is None:
            return []
        old, new = ({**each.timing, **each.versions} for each in (self.result, now))
        keys = ("device", "threads", "processes", "torch", "torchmv")
        changes = [f"{k} {old[k]} to {new[k]}" for k in keys if old.get(k, new[k]) != new[k]]
        note = f"resumed with a change of {', '.join(changes)}, so the last bits may differ"
        if not changes and str(new["device"]).startswith("cuda"):
            return [*self.result.notes, _GPU_NOTE]
        return [*self.result.notes, *[note] * bool(changes)]

    def clear(self) -> None:
        for path in self.leftovers:
            path.unlink(missing_ok=True)


def check_sweep(folder: Path, overrides: Sequence[str]) -> None:
    """Refuse to resume what is not a sweep over the same jobs in the same order."""
    if not (folder / SWEEP).is_file():
        raise ConfigError(f"resume={folder} holds no sweep; a single run resumes without -m")
    if (stored := sweep_overrides(folder)) is not None:
        before, now = (
            " ".join(o for o in each if o.lstrip("+~").split("=")[0].split(".")[0] not in _IGNORED)
            for each in (stored, overrides)
        )
        require_same(folder, {"the sweep": repr(before)}, {"the sweep": repr(now)})


def _compared_settings(config: Mapping[str, Any]) -> dict[str, str]:
    config = {**_ADDED_KEYS, **config}
    for group in ("model", "initial"):
        if isinstance(keys := config.get(group), Mapping):
            config = {**config, group: {**_ADDED.get(str(keys.get("_target_")), {}), **keys}}
    return fingerprint({k: v for k, v in config.items() if k not in _IGNORED and str(k)[0] != "_"})
