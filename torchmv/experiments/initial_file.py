"""The initial law behind `initial=file`."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torchmv.files import read_particles
from torchmv.studies.initial import standard_normal


class ParticleFile:
    """The particles in a file; see `read_particles` for its options.

    Every replica starts from the file's particles. With `resample`, any number of particles is
    instead drawn independently, with replacement, from their empirical measure. Without
    `columns`, those named like the model's `coordinates` are taken if the file has them all.
    """

    def __init__(
        self,
        path: str,
        columns: str | int | Sequence[str | int] | None = None,
        key: str | None = None,
        resample: bool = False,
        header: bool | None = None,
        index: bool | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        skip_lines: int = 0,
        encoding: str | None = None,
        coordinates: Sequence[str] | None = None,
        skip_footer: int | None = None,
        frame: int | None = None,
    ) -> None:
        self.path, self.resample = path, resample
        read = partial(read_particles, path, key=key, header=header, index=index, encoding=encoding)
        read = partial(read, delimiter=delimiter, decimal=decimal, skip_lines=skip_lines)
        read = partial(read, skip_footer=skip_footer, frame=frame)
        if columns is None and coordinates:
            with suppress(ValueError, OSError):  # The file need not use the model's names.
                self.particles = read(columns=coordinates)
                return
        try:
            self.particles = read(columns=columns)
        except (ValueError, OSError) as error:
            # The reader names its options as Python does; the command has them under `initial`.
            raise ValueError(re.sub(r"`(\w+=)", r"`initial.\1", str(error))) from error

    @property
    def size(self) -> int:
        return self.particles.shape[-2]

    @property
    def dim(self) -> int:
        return self.particles.shape[-1]

    @property
    def dim_advice(self) -> str:
        """What to do if the model has another dimension."""
        return (
            f"{self.path} has {self.size} row(s) and {self.dim} column(s); it needs a row per "
            "particle and a column per coordinate, and `initial.columns=[...]` chooses columns"
        )

    def draw(self, shape: tuple[int, ...], seed: int) -> Tensor:
        """Particles that broadcast to `shape` = (..., N, d)."""
        stored = tuple(self.particles.shape)
        if len(stored) > 2 and (self.resample or stored[:-2] != shape[:-2]):
            raise ValueError(
                f"{self.path} holds replicas, in shape {stored}, but this run draws shape {shape}; "
                "save one system, of shape (N, d)"
            )
        if self.resample:
            uniform = torch.special.ndtr(standard_normal((*shape[:-1], 1), seed))[..., 0]
            return self.particles[(uniform * self.size).long().clamp(max=self.size - 1)]
        if shape[-2] != self.size:
            raise ValueError(
                f"{self.path} holds {self.size} particles, but this run needs {shape[-2]}; leave "
                "out `particles=`, or pass `initial.resample=true` to draw them from the file"
            )
        return self.particles
