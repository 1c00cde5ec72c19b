"""The top-level keys of the configuration. Their defaults are in conf/config.yaml."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Any, Literal

import torch

from torchmv import devices
from torchmv.arguments import finite, integer, positive
from torchmv.cli.errors import ConfigError
from torchmv.cli.type_checks import checked_arguments
from torchmv.noise.generator import MAX_STEPS
from torchmv.storage.checkpoint import Checkpoint

Node = Mapping[str, Any]

_GPU = torch.device("cuda")


def _checkpoint_keys(every: int | None, seconds: float) -> None:
    """This signature lists the keys under `checkpoint` and their types."""


@dataclass(frozen=True)
class Settings:
    """Checked values, and the nodes that `_target_` turns into objects."""

    model: Node
    scheme: Node
    initial: Node
    experiment: Node
    particles: int
    steps: int
    t0: float
    t1: float
    seed: int
    dim: int | None
    domain: Node | None
    levy_area: Literal["auto", "wiktorsson", "mrongowius-roessler", "legendre"]
    levy_tolerance: float
    device: str
    dtype: Literal["float32", "float64"]
    compile: Literal["auto", True, False]
    threads: int | None
    checkpoint: Node | None
    resume: Any
    log_points: int
    coordinates: Sequence[str] | None
    observables: Node
    figure: Node | None
    # Older runs' files lack the keys from here on.
    objective: str | Sequence[str] | None = None
    times: Sequence[float] | None = None
    stop: Node | None = None
    events: Sequence[Node] | None = None
    delay: float | None = None
    shared: float | Sequence[float] | None = None

    @classmethod
    def from_config(cls, values: Node) -> "Settings":
        """Keys that begin with an underscore are the user's own, for interpolation."""
        values = {key: value for key, value in values.items() if not str(key).startswith("_")}
        arguments = checked_arguments("", cls, values)
        for each in fields(cls):
            if each.name not in arguments and each.default is MISSING:
                raise ConfigError(f"{each.name} is missing from the configuration; give it a value")
        try:
            return cls(**arguments)
        except ValueError as error:
            raise ConfigError(str(error)) from None

    def __post_init__(self) -> None:
        for key in ("particles", "steps", "dim", "threads", "log_points"):
            if (count := getattr(self, key)) is not None:
                integer(key, count)
                integer(key, count, maximum=MAX_STEPS if key == "steps" else 2**63 - 1)
        integer("seed", self.seed, 0, 2**64 - 1)
        finite("t0", self.t0)
        self._expect("t1", 0 < self.t1 - self.t0 < math.inf, f"finite and after t0={self.t0}")
        if (times := self.times) is not None:
            increasing = all(0 < b - a < math.inf for a, b in itertools.pairwise(times))
            self._expect("times", increasing and len(times) > 1, "two or more increasing times")
        if self.delay is not None:
            finite("delay", self.delay, minimum=0)
        if self.shared is not None:
            shared = self.shared if isinstance(self.shared, Sequence) else [self.shared]
            self._expect("shared", bool(shared), "a number, or a list of one or more")
            self._expect("shared", all(map(math.isfinite, shared)), "finite")
        positive("levy_tolerance", self.levy_tolerance)
        if self.device.startswith("mps"):
            raise ConfigError(
                f"device={self.device} is not supported. {devices.NO_MPS} Use device=cpu"
            )
        known_device = re.fullmatch(r"auto|cpu|cuda(:(0|[1-9][0-9]?))?", self.device)
        self._expect("device", bool(known_device), "auto, cpu, cuda or cuda:N")
        self.checkpoint_at(Path())
        names = self.coordinates or ()
        self._expect("coordinates", len(set(names)) == len(names), "different names")
        logged = ["step", "t", "mean", "variance", "compiled", "levy_area"]
        for name in self.observables:
            if name in logged or (name == "shared" and self.shared is not None):
                raise ConfigError(f"observables.{name} is logged already; choose another name")

    def checkpoint_at(self, path: Path) -> Checkpoint | None:
        if self.checkpoint is None:
            return None
        arguments = checked_arguments("checkpoint.", _checkpoint_keys, self.checkpoint)
        try:
            return Checkpoint(path, **arguments)
        except ValueError as error:
            raise ConfigError(f"checkpoint.{error}") from None

    def _expect(self, key: str, holds: bool, expected: str) -> None:
        if not holds:
            raise ConfigError(f"{key} must be {expected}, got {getattr(self, key)!r}")

    @property
    def torch_dtype(self) -> torch.dtype:
        return getattr(torch, self.dtype)

    @property
    def torch_device(self) -> torch.device:
        if self.device == "auto":
            return torch.device("cpu" if devices.why_unusable(_GPU) else _GPU)
        device = torch.device(self.device)
        if cause := devices.why_unusable(device):
            raise ConfigError(f"device={self.device} is not available: {cause}; use device=auto")
        return device

    def notes(self) -> list[str]:
        """A caveat if device=auto has passed over a GPU."""
        if self.device == "auto" and torch.cuda.device_count() and self.torch_device.type == "cpu":
            return [f"device=auto took the CPU, because {devices.why_unusable(_GPU)}"]
        return []
