"""Independent replicas of a particle system: their starts, their paths and their solves."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchmv.arguments import integer
from torchmv.coefficients.constants import moving
from torchmv.coefficients.values import as_time, diffusion_at
from torchmv.errors import DivergenceError
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.generator import derive_seed
from torchmv.schemes.constrained import domain_of, shortest_difference
from torchmv.schemes.stepper import Stepper
from torchmv.snapshot import restoring_state
from torchmv.solver.backends.choice import IF_POSSIBLE, CompileMode, worth_compiling
from torchmv.solver.carried import at_start
from torchmv.solver.record import Solution
from torchmv.solver.solve import solve
from torchmv.storage.checkpoint import Checkpoint, Store
from torchmv.studies.initial import Initial, InitialLaw, as_law, draw_particles
from torchmv.studies.progress import Progress

# Replicas are solved in batches of about this many particles: enough to hide a step's overhead.
BATCH_PARTICLES = 2**16
# The fields of `Ensemble` that a checkpoint records. Adding one would refuse all stored files.
_STORED = ("stepper", "t1", "dim", "dtype", "t0", "seed", "levy_area", "levy_tolerance", "compile")


class Options(TypedDict, total=False):
    """The keywords that every study takes."""

    t0: float
    seed: int
    levy_area: str
    levy_tolerance: float
    dim: int
    dtype: torch.dtype
    device: torch.device | str
    compile: CompileMode
    checkpoint: Checkpoint | str | os.PathLike[str] | None
    delay: float | None
    shared: Tensor | Sequence[float] | float | None


@dataclass(frozen=True, eq=False)
class _Rows:
    """Given (n, d) particles. They are resampled for a system of another size, or on request."""

    rows: Tensor
    resample: bool

    @property
    def dim(self) -> int:
        return self.rows.shape[-1]

    def draw(self, shape: tuple[int, ...], seed: int) -> Tensor:
        if not self.resample and shape[-2] == len(self.rows):
            return self.rows
        generator = torch.Generator().manual_seed(seed)
        chosen = torch.randint(len(self.rows), shape[:-1], generator=generator, device="cpu")
        return self.rows[chosen.to(self.rows.device)]


def _law(initial: Initial, dim: int | None, resample: bool) -> InitialLaw:
    size = getattr(initial, "size", None)
    fixed = isinstance(size, int) and not getattr(initial, "resample", False)
    if isinstance(initial, InitialLaw) and size and fixed:
        initial = initial.draw((size, dim or initial.dim or 1), 0)
    if not isinstance(initial, Tensor) or initial.ndim < 2:
        return as_law(initial)
    if initial.ndim > 2 or not initial.numel():
        raise ValueError(
            f"initial particles must have shape (N, d), got {tuple(initial.shape)}; "
            "a study makes its own replicas"
        )
    return _Rows(initial.detach(), resample)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The settings that all the solves of one study have in common."""

    stepper: Stepper
    law: InitialLaw
    t1: float
    dim: int
    dtype: torch.dtype
    device: torch.device | str
    t0: float = 0.0
    seed: int = 0
    levy_area: str = "auto"
    levy_tolerance: float = 1.0
    compile: CompileMode = "auto"
    checkpoint: Checkpoint | str | os.PathLike[str] | None = None
    delay: float | None = None
    shared: Tensor | Sequence[float] | float | None = None

    @classmethod
    def of(
        cls, stepper: Stepper, initial: Initial, t1: float, options: Options, *, resample: bool
    ) -> "Ensemble":
        """Check the arguments of a study. With `resample`, given particles are always resampled.

        The default dtype and device are those of `initial`, else the stepper's, else CPU float64.
        """
        if not isinstance(stepper, Stepper):
            raise TypeError(
                f"stepper must be a scheme such as mv.Milstein(model), got {type(stepper).__name__}"
            )
        if unknown := options.keys() - Options.__annotations__.keys():
            raise TypeError(
                f"unexpected keyword {min(unknown)!r}; besides its own, a study takes "
                + ", ".join(Options.__annotations__)
            )
        buffers = (
            value
            for module in stepper.modules()
            for name, value in module.named_buffers(recurse=False)
            if name not in getattr(module, "ignored_by_studies", ())
        )
        tensors = (initial, *stepper.parameters(), *buffers)
        like = next((x for x in tensors if isinstance(x, Tensor) and x.is_floating_point()), None)
        dim = options.get("dim", getattr(stepper.model, "dim", None))
        law = _law(initial, dim, resample)
        defaults: dict[str, Any] = {
            "dim": dim or law.dim or 1,
            "dtype": torch.float64 if like is None else like.dtype,
            "device": "cpu" if like is None else like.device,
        }
        return cls(stepper, law, t1, **{**defaults, **options})

    def system_size(self, particles: int | None) -> int:
        """Check `particles`. The default is the number of given particles, or else 1000."""
        if particles is not None:
            return integer("particles", particles)
        return len(self.law.rows) if isinstance(self.law, _Rows) else 1000

    def for_workload(self, steps: float, particle_steps: float) -> "Ensemble":
        """Decide compile="auto" from the work of the whole study, not that of each solve."""
        if self.compile == "auto" and worth_compiling(
            self.device, steps, particle_steps * self.dim
        ):
            return replace(self, compile=IF_POSSIBLE)
        return self

    def progress(self, study: str, *others: Stepper, **settings: Any) -> Progress:
        """Open the study's checkpoint, if it has one. A file from other settings is refused."""
        named = {"study": study, "initial": self.law, "against": others}
        named |= {name: getattr(self, name) for name in _STORED} | settings | self._carried()
        if self.shared is not None:
            named["shared_drift"] = getattr(self.stepper.model, "shared_drift", None)
        return Progress({} if self.checkpoint is None else Store(self.checkpoint, named))

    def start(self, replicas: range, particles: int) -> Tensor:
        """Draw (replicas, particles, d) initial particles, independently for each batch."""
        shape, seed = (len(replicas), particles), derive_seed(self.seed, "batch", replicas.start)
        return draw_particles(
            self.law, shape, dim=self.dim, seed=seed, dtype=self.dtype, device=self.device
        )

    def path(self, replicas: range, resolution: int) -> BrownianPath:
        path = BrownianPath(self.seed, resolution, self.levy_area, self.levy_tolerance)
        return path.from_replica(replicas.start)

    def noise_sizes(self, x0: Tensor) -> tuple[int, int]:
        """The numbers m and m0 of a particle's own and of the common Brownian motions."""
        model, t = self.stepper.model, as_time(self.t0, x0)
        start = at_start(x0, self.t0, self.delay, self.shared)
        with restoring_state(self.stepper), torch.no_grad(), start:
            return diffusion_at(model, t, x0, EmpiricalMeasure(x0)).sizes(x0)

    def solve(self, x0: Tensor, path: BrownianPath, steps: int, **outputs: Any) -> Solution:
        grid: dict[str, Any] = {"t0": self.t0, "t1": self.t1, "steps": steps, **self._carried()}
        try:
            return solve(self.stepper, x0, noise=path, compile=self.compile, **grid | outputs)
        except DivergenceError as error:
            error.args = (f"With {steps} steps and N = {x0.shape[-2]}, {error}",)
            raise

    def _carried(self) -> dict[str, Any]:
        """The delay and the shared state, if they are given."""
        given = {"delay": self.delay, "shared": self.shared}
        return {name: value for name, value in given.items() if value is not None}

    def with_legendre_areas(self) -> "Ensemble":
        """Choose Legendre areas. Only with them do the halves of a system keep its Brownian
        motions, and does a coarse solve have the same law as on a path of its own.
        """
        if self.levy_area not in ("auto", "legendre"):
            raise ValueError(
                "levy_area must be 'auto' or 'legendre' where a system is split into halves, "
                f"got {self.levy_area!r}"
            )
        return replace(self, levy_area="legendre")

    def solve_halves(self, x0: Tensor, path: BrownianPath, steps: int) -> Tensor:
        """Solve the halves of each system separately, for final states (replicas, 2, N/2, d)."""
        return self.solve(x0.unflatten(-2, (2, -1)), path.split(2), steps).final

    def times(self, steps: int) -> Tensor:
        """The steps + 1 times of a grid."""
        return torch.linspace(self.t0, self.t1, steps + 1, dtype=torch.float64, device="cpu")

    def error(self, x: Tensor, y: Tensor, p: float) -> Tensor:
        """Each replica's L^p norm over particles of max_t |x - y|, for (times, replicas, N, d).

        It is zero where x and y agree to round-off.
        """
        x, y = moving(self.stepper.model, x), moving(self.stepper.model, y)
        difference = shortest_difference(domain_of(self.stepper), x, y)
        round_off = 8 * torch.finfo(self.dtype).eps * x.abs()
        difference = difference.where(difference.abs() > round_off, 0.0)
        distance = torch.linalg.vector_norm(difference, dim=-1, dtype=torch.float64).amax(0)
        scale = distance.amax(-1, keepdim=True).clamp_min(torch.finfo(torch.float64).tiny)
        return scale[..., 0] * (distance / scale).pow(p).mean(-1).pow(1 / p)


def replica_count(replicas: int | None, particles: int, total: int) -> int:
    """Check `replicas`. The default gives about `total` particles, with 8 to 1024 replicas."""
    if replicas is not None:
        return integer("replicas", replicas)
    return min(max(total // particles, 8), 1024)


def batches(replicas: range, particles: int, limit: int = BATCH_PARTICLES) -> list[range]:
    """Split into batches of at most `BATCH_PARTICLES` particles and `limit` replicas."""
    size = max(min(BATCH_PARTICLES // particles, limit), 1)
    return [replicas[first : first + size] for first in range(0, len(replicas), size)]
