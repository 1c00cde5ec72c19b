"""The file from which a run or a study resumes.

It is a dict saved by `torch.save`: ``kind``, ``format``, ``settings`` (text by name), ``parts``
(CPU tensors by name) and a ``checksum`` of the last two.
"""

import glob
import os
import zipfile
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchmv import arguments, memory
from torchmv.storage.atomic import replacing, write_error
from torchmv.storage.fingerprint import differences, digest, short_hash
from torchmv.storage.settings import Settings

FORMAT = 1
# The parts that hold what a run has changed in its model begin with this word and a rank.
STATE = "state"
_KIND = "torchmv checkpoint"
# Each write stores all parts, so a store with more parts than this writes less often.
_FEW_PARTS = 256
_UNTOUCHED = "The file was left as it is."
_RESTORE = "Restore it, or remove it to start again."


@dataclass(frozen=True)
class Checkpoint:
    """A file that keeps the progress of one call. The same call resumes from it if it exists.

    Args:
        path: the file, which is replaced atomically.
        every: steps between writes in `solve`. A study writes after each of its parts.
        seconds: the time between writes in `solve`, if ``every`` is None.

    Example:
        >>> import tempfile, torch, torchmv as mv
        >>> stepper, x0 = mv.Euler(mv.models.Example2()), torch.ones(5, 1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = mv.Checkpoint(f"{folder}/run.pt", every=2)
        ...     runs = [mv.solve(stepper, x0, t1=1.0, steps=4, checkpoint=file) for _ in range(2)]
        >>> torch.equal(runs[0].final, runs[1].final)  # The second call only reads the file.
        True
    """

    path: str | os.PathLike[str]
    every: int | None = None
    seconds: float = 180.0
    # The command adds settings of its own, and is called back once the file is known to match.
    _settings: Mapping[str, Any] = field(default_factory=dict, kw_only=True, repr=False)
    _accepted: Callable[[], None] | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a Checkpoint or a file's path, got {self.path!r}.")
        if self.every is not None:
            object.__setattr__(self, "every", arguments.integer("every", self.every))
        object.__setattr__(self, "seconds", arguments.positive("seconds", self.seconds))

    def all_settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """The ``settings`` of a call, with those that the command adds or replaces."""
        return {**settings, **self._settings}

    def accept(self) -> None:
        """Tell the command that the file fits its settings."""
        if self._accepted is not None:
            self._accepted()


def as_checkpoint(checkpoint: Checkpoint | str | os.PathLike[str]) -> Checkpoint:
    return checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(checkpoint)


def stored_seed(checkpoint: Checkpoint) -> int | None:
    """The seed of the run that wrote the file; None if there is no file, or no seed in it."""
    path = Path(checkpoint.path).expanduser().resolve()
    text = "" if _identity(path) is None else read_checkpoint(path)[0].get("noise.seed", "")
    return int(text) if text.isdecimal() else None


class Store:
    """The named tensors of a checkpoint. Opening creates the file, or checks the one there.

    Args:
        settings: everything that the parts depend on: numbers, tensors, steppers, functions, paths.
        excused: maps the stored parts to the names of settings that may differ, members included.

    Raises:
        ValueError: the file is damaged, of a newer format or from other settings.
        OSError: it cannot be read or written.
    """

    def __init__(
        self,
        checkpoint: Checkpoint | str | os.PathLike[str],
        settings: Mapping[str, Any],
        excused: Callable[[Mapping[str, Tensor]], Collection[str]] | None = None,
    ) -> None:
        checkpoint = as_checkpoint(checkpoint)
        self.path = Path(checkpoint.path).expanduser().resolve()
        self._settings = Settings(checkpoint.all_settings(settings))
        self.parts: dict[str, Tensor] = {}
        self._unwritten = 0
        self._seen = _identity(self.path)
        if self._seen is None:
            self.write({})
        else:
            stored, self.parts = read_checkpoint(self.path)
            names = excused(self.parts) if excused else ()
            compared = self._settings.comparable(stored, names, is_empty=not self.parts)
            require_same(self.path, *compared, stateful=f"{STATE} 0" in self.parts)
            if self.parts:
                self._settings.warn_of_uncompared(stored)
            if not os.access(self.path.parent, os.W_OK):
                raise write_error(self.path, PermissionError("its folder is not writable"))
        # A process that was killed while it wrote leaves one of these.
        for partial in self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"):
            partial.unlink(missing_ok=True)
        checkpoint.accept()

    def get(self, name: str, /) -> Tensor | None:
        return self.parts.get(name)

    def __setitem__(self, name: str, value: Tensor, /) -> None:
        """Add a part and write the file."""
        self.parts[name] = value.detach().to("cpu", copy=True)
        self._unwritten += 1
        if self._unwritten > len(self.parts) // _FEW_PARTS:
            self.write(self.parts)

    def write(self, parts: Mapping[str, Tensor]) -> None:
        """Make ``parts`` the content of the file."""
        if _identity(self.path) not in (self._seen, None):
            raise FileExistsError(
                f"Another run has written {self.path} in the meantime. {_UNTOUCHED} Give each run "
                "a checkpoint of its own."
            )
        compact = {name: _compact(part) for name, part in parts.items()}
        _write(self.path, self._settings.to_store(), compact)
        self._seen, self._unwritten = _identity(self.path), 0


def refusal(path: str | os.PathLike[str], cause: str, advice: str = _RESTORE) -> ValueError:
    """The error for a checkpoint from which a run cannot resume."""
    return ValueError(f"Cannot resume from {path}: {cause}. {_UNTOUCHED} {advice}")


def read_checkpoint(path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    """The settings and the parts in a file, or a ValueError that says what is wrong with it."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file: {path / 'checkpoint.pt'}.")
    foreign = refusal(path, "it is not a checkpoint of torchmv", "Choose another file.")
    with path.open("rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        if not zipfile.is_zipfile(file):
            raise refusal(path, "it is truncated")
    memory.require(path.stat().st_size, f"reading {path}", "Resume on a larger machine.")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # Hide PyTorch's errors, some of which advise an unsafe way to load.
        raise refusal(path, "it is damaged, or holds objects other than tensors and text") from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise foreign
    version, settings, parts = (content.get(key) for key in ("format", "settings", "parts"))
    if isinstance(version, int) and version > FORMAT:
        cause = f"it has the newer format {version}, and this torchmv reads up to format {FORMAT}"
        raise refusal(path, cause, "Upgrade torchmv.")
    if not (
        version == FORMAT
        and isinstance(settings, dict)
        and isinstance(parts, dict)
        and all(isinstance(part, Tensor) for part in parts.values())
        and content.get("checksum") == _checksum(settings, parts)
    ):
        raise refusal(path, "it is damaged, for its checksum does not match")
    return settings, parts


def require_same(
    path: Path, stored: Mapping[str, str], current: Mapping[str, str], stateful: bool = False
) -> None:
    """Refuse settings other than the stored ones, and name the first few that differ."""
    hint = " A model that changes as it runs must be built anew, as it was at the start." * stateful
    if found := differences(stored, current, "{} was {} and is now {}"):
        advice = f"Repeat the settings, or start anew in another place.{hint}"
        raise refusal(path, f"it comes from different settings ({found})", advice)


def _write(path: Path, settings: Mapping[str, str], parts: Mapping[str, Tensor]) -> None:
    content = {"kind": _KIND, "format": FORMAT, "settings": settings, "parts": parts}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(path, error) from error
    with replacing(path) as file:
        try:
            torch.save({**content, "checksum": _checksum(settings, parts)}, file)
        except RuntimeError as error:  # closing the archive fails too, and hides the cause
            raise error.__context__ or error from None
        file.flush()
        os.fsync(file.fileno())  # Otherwise a power cut could leave the new file empty.


def _checksum(settings: Mapping[str, str], parts: Mapping[str, Tensor]) -> str:
    return short_hash(repr([*settings.items(), *((k, digest(v)) for k, v in parts.items())]))


def _compact(part: Tensor) -> Tensor:
    """Copy a view, since `torch.save` would store the whole of its base tensor."""
    part = part.detach().cpu()
    return part if part.untyped_storage().nbytes() == part.nbytes else part.clone()


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_mtime_ns
