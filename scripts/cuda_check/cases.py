"""The runs that are compared, and the table of their outcomes."""

import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

import torchmv as mv

TOLERANCE = {torch.float64: 1e-11, torch.float32: 1e-4}


def sine(x: Tensor, y: Tensor) -> Tensor:
    return torch.sin(x - y)


class Oscillators(mv.McKeanVlasovSDE):
    """A general kernel of elementwise operations, which the compiler can fuse into its sum."""

    def drift(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> Tensor:
        return x - x**3 + mu.interact(sine, x)

    def diffusion(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> Tensor:
        return 0.5 * x + mu.interact(sine, x)


class LearnedKernel(mv.McKeanVlasovSDE):
    """A kernel with a matrix product, which cannot be fused and so is evaluated in tiles."""

    def __init__(self) -> None:
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            self.network = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 8))

    def drift(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> Tensor:
        return mu.interact(lambda x, y: self.network(x - y)[..., :1].sin(), x) - x

    def diffusion(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> float:
        return 0.5


class CommonNoise(mv.McKeanVlasovSDE):
    def drift(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> Tensor:
        return t * mu.mean() - x

    def diffusion(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> Tensor:
        return 0.3 * x.roll(1, -1).sin() + mu.var()

    def common_diffusion(self, t: Tensor, x: Tensor, mu: mv.EmpiricalMeasure) -> Tensor:
        return 0.2 * x.cos().unsqueeze(-1)


@dataclass(frozen=True)
class Case:
    """A stepper, and the shape ``(..., N, d)`` of its particles."""

    stepper: Callable[[], mv.Stepper]
    shape: tuple[int, ...]
    dtype: torch.dtype = torch.float64
    gradient: bool = False
    pairwise: bool = False

    def particles(self, count: int | None = None) -> Tensor:
        shape = (*self.shape[:-2], count or self.shape[-2], self.shape[-1])
        generator = torch.Generator().manual_seed(0)
        return 0.4 + 0.5 * torch.rand(shape, generator=generator, dtype=self.dtype)

    def run(self, x0: Tensor, steps: int, **options: object) -> list[Tensor]:
        """The final particles and, if the case has one, the gradient of their squares."""
        x0 = x0.detach().requires_grad_(self.gradient)
        with torch.set_grad_enabled(self.gradient):
            solution = mv.solve(self.stepper().to(x0), x0, t1=steps / 64, steps=steps, **options)
        found = [solution.final]
        if self.gradient:
            found += torch.autograd.grad(solution.final.square().sum(), x0)
        return [value.detach().cpu() for value in found]

    def gap(self, found: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
        """The largest difference, which must be within the tolerance."""
        gap = torch.stack([(a - b).abs().max() for a, b in zip(found, expected, strict=True)]).max()
        if not gap <= TOLERANCE[self.dtype]:
            raise AssertionError(f"the results differ from the CPU's by {gap:.1e}")
        return float(gap)


def milstein(
    model: Callable[[], mv.McKeanVlasovSDE], lions: bool = True
) -> Callable[[], mv.Stepper]:
    return lambda: mv.Milstein(model(), taming=mv.Taming(), lions=lions)


CASES = {
    "euler": Case(lambda: mv.Euler(mv.models.Example2(), taming=mv.Taming()), (300, 1)),
    "milstein": Case(milstein(mv.models.Example3), (300, 1)),
    "float32": Case(milstein(mv.models.Example3), (300, 1), torch.float32),
    "gradient": Case(milstein(mv.models.Example3), (300, 1), gradient=True),
    "common-noise": Case(milstein(CommonNoise), (3, 40, 2)),
    "binned": Case(lambda: mv.Euler(mv.models.LocalStochasticVolatility(bins=32)), (300, 2)),
    "pairs": Case(milstein(Oscillators, lions=False), (200, 1), pairwise=True),
    "pairs-lions": Case(milstein(Oscillators), (200, 1), pairwise=True),
    "pairs-gradient": Case(milstein(Oscillators, False), (200, 1), gradient=True, pairwise=True),
    "tiled-pairs": Case(lambda: mv.Euler(LearnedKernel()), (130, 1), pairwise=True),
}


def print_table(
    columns: Sequence[str], names: Iterable[str], cells: Callable[[Case], Sequence[str]]
) -> int:
    """Print a row for each case as Markdown, and return 1 if any has failed."""
    print(f"| case | {' | '.join(columns)} |\n|{'---|' * (1 + len(columns))}", flush=True)
    code = 0
    for name in names:
        try:
            row = cells(CASES[name])
        except Exception as error:
            traceback.print_exc()
            code, row = 1, ["FAILED: " + str(error).strip().partition("\n")[0]]
        print(f"| {name} | {' | '.join(row)} |", flush=True)
    return code
