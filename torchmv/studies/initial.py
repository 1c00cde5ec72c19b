"""Initial laws, and seeded particles drawn from them."""

import functools
import inspect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchmv import conversion, devices, memory
from torchmv.arguments import finite, integer, positive
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.driver import System
from torchmv.noise.generator import derive_seed
from torchmv.noise.grid import Grid

Coordinates = float | Sequence[float] | Tensor
# The multiples of these two irrational numbers fill the unit square evenly, modulo 1.
_STRIDES = ((5**0.5 - 1) / 2, 2**0.5 - 1)


@runtime_checkable
class InitialLaw(Protocol):
    """A law on R^d. One that holds a fixed number of particles also has an integer `size`."""

    @property
    def dim(self) -> int | None:
        """The dimension d, or None if the law fits any."""

    def draw(self, shape: tuple[int, ...], seed: int) -> Tensor:
        """Draw particles that broadcast to `shape` = (..., N, d) and depend only on `seed`."""


Initial = Coordinates | Distribution | InitialLaw


def standard_normal(shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
    """Float64 N(0, 1) draws of shape (..., N, d) for the particles from `first` on.

    A particle's draws do not depend on N.
    """
    system = System(tuple(shape), 0, torch.float64, torch.device("cpu"), offset=first)
    return BrownianPath(seed, 1).bind(system, Grid(0.0, 1.0, 1)).increment(0).dW


def _vector(name: str, value: Coordinates) -> Tensor:
    expected = f"{name} must be a finite number or a list with one for each coordinate"
    try:
        vector = conversion.with_mask(name, value)[0].double()  # A masked entry is NaN.
    except (TypeError, ValueError) as error:
        raise TypeError(f"{expected}, got {value!r}") from error
    if vector.ndim > 1 or vector.numel() == 0 or not vector.isfinite().all():
        raise ValueError(f"{expected}, got {value!r}")
    return vector


def _common_dim(**parameters: Coordinates) -> int | None:
    vectors = {name: _vector(name, value) for name, value in parameters.items()}
    lengths = {name: len(vector) for name, vector in vectors.items() if vector.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"{' and '.join(lengths)} must have the same length, got {lengths}")
    return next(iter(lengths.values()), None)


@dataclass(frozen=True)
class Point:
    """Every particle starts at `value`."""

    value: Coordinates = 1.0

    def __post_init__(self) -> None:
        _vector("value", self.value)

    @property
    def dim(self) -> int | None:
        return _common_dim(value=self.value)

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        return _vector("value", self.value)


@dataclass(frozen=True)
class Normal:
    """Independent normal coordinates."""

    mean: Coordinates = 0.0
    std: Coordinates = 1.0

    def __post_init__(self) -> None:
        _common_dim(mean=self.mean, std=self.std)
        if (_vector("std", self.std) < 0).any():
            raise ValueError(f"std must not be negative, got {self.std}")

    @property
    def dim(self) -> int | None:
        return _common_dim(mean=self.mean, std=self.std)

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        normal = standard_normal(shape, seed, first)
        return _vector("mean", self.mean) + _vector("std", self.std) * normal


@dataclass(frozen=True)
class Uniform:
    """The uniform law on the box from `low` to `high`."""

    low: Coordinates = 0.0
    high: Coordinates = 1.0

    def __post_init__(self) -> None:
        _common_dim(low=self.low, high=self.high)
        if (_vector("low", self.low) > _vector("high", self.high)).any():
            raise ValueError(f"low must not exceed high, got low={self.low}, high={self.high}")

    @property
    def dim(self) -> int | None:
        return _common_dim(low=self.low, high=self.high)

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        fraction = torch.special.ndtr(standard_normal(shape, seed, first))
        return torch.lerp(_vector("low", self.low), _vector("high", self.high), fraction)


@dataclass(frozen=True)
class Sphere:
    """The uniform law on the unit sphere of R^dim. Without `dim`, it fits any dimension."""

    dim: int | None = None

    def __post_init__(self) -> None:
        if self.dim is not None:
            object.__setattr__(self, "dim", integer("dim", self.dim))

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        normal = standard_normal(shape, seed, first)
        return normal / torch.linalg.vector_norm(normal, dim=-1, keepdim=True)


@dataclass(frozen=True)
class DensityWave:
    """Particles (q, v) with the density 1 + `amplitude` cos(`wavenumber` q), on one period from 0.

    The velocities are normal, with the variance `temperature`. This is a quiet start: the particles
    follow a randomly shifted low-discrepancy sequence, so that sampling noise does not hide a small
    wave. Each has the stated law, but they are not independent.
    """

    wavenumber: float = 0.5
    amplitude: float = 0.05
    temperature: float = 1.0

    def __post_init__(self) -> None:
        positive("wavenumber", self.wavenumber)
        finite("amplitude", self.amplitude, -1, 1)
        finite("temperature", self.temperature, minimum=0)

    @property
    def dim(self) -> int:
        return 2

    def draw(self, shape: tuple[int, ...], seed: int, first: int = 0) -> Tensor:
        # Any run of consecutive particles has the law of a smaller system, as the studies need.
        index = torch.arange(first, first + shape[-2], dtype=torch.float64, device="cpu")
        shift = Uniform().draw((*shape[:-2], 1, 2), seed)
        fractions = (index.unsqueeze(-1) * index.new_tensor(_STRIDES) + shift) % 1
        mass, rank = fractions.unbind(-1)
        phase = torch.full_like(mass, math.pi)
        for halvings in range(1, 53):  # Bisection inverts the distribution function.
            excess = phase + self.amplitude * phase.sin() - 2 * math.pi * mass
            phase -= excess.sign() * (math.pi / 2**halvings)
        velocity = self.temperature**0.5 * torch.special.ndtri(rank.clamp(min=2.0**-53))
        return torch.stack([phase / self.wavenumber, velocity], -1)


@dataclass(frozen=True)
class _Sampled:
    """A torch distribution: of one coordinate if it is scalar, of a particle otherwise."""

    distribution: Distribution

    @property
    def dim(self) -> int | None:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        if len(shape) > 1:
            raise ValueError(
                f"the initial distribution draws samples of shape {tuple(shape)}; "
                "expected () for one coordinate or (d,) for one particle"
            )
        return shape[0] if shape else None

    def draw(self, shape: tuple[int, ...], seed: int) -> Tensor:
        # Distributions take no generator, so seed the global ones and restore them afterwards.
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(devices=gpus):
            for generator in (torch.default_generator, *torch.cuda.default_generators):
                generator.manual_seed(seed)
            return self.distribution.sample(shape if self.dim is None else shape[:-1])


def as_law(initial: Initial) -> InitialLaw:
    """Convert a number, a point or a torch distribution to a law."""
    if isinstance(initial, InitialLaw):
        return initial
    return _Sampled(initial) if isinstance(initial, Distribution) else Point(initial)


def draws_rows(law: InitialLaw) -> bool:
    """Whether `law` can draw the particles from `first` on without those before them."""
    return "first" in inspect.signature(law.draw).parameters and getattr(law, "rowwise", True)


def draw_particles(
    initial: Initial,
    shape: Sequence[int],
    *,
    dim: int | None = None,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    rows: range | None = None,
) -> Tensor:
    """Draw (*shape, d) particles, where `shape` is (..., N), or only these `rows` of them.

    d is `dim`, else the law's own dimension, else 1. The draws are independent of the Brownian
    path with the same seed, and the global generator keeps its state.
    """
    devices.require_supported(device)
    law = as_law(initial)
    if dim is not None and law.dim not in (None, dim):
        raise ValueError(
            f"the initial law has dimension {law.dim} but the model has dimension {dim}; "
            f"give one number, or {dim} with one for each coordinate"
        )
    full, draw = (*shape, dim or law.dim or 1), law.draw
    if rows is not None and draws_rows(law):
        full, draw = (*shape[:-1], len(rows), full[-1]), functools.partial(draw, first=rows.start)  # type: ignore[call-arg]
        rows = None
    size = math.prod(full) * memory.FEWEST_COPIES * dtype.itemsize
    advice = "Use fewer particles or replicas, or dtype float32."
    memory.require(size, f"simulating particles of shape {full}", advice, device)
    drawn = draw(full, derive_seed(seed, "initial")).to(dtype)
    if not drawn.isfinite().all():
        raise ValueError(f"the initial law gives particles that are not finite in {dtype}")
    if rows is not None and len(rows) < full[-2]:
        return drawn.expand(full)[..., rows.start : rows.stop, :].to(device, copy=True).contiguous()
    return drawn.to(device).expand(full).contiguous()
