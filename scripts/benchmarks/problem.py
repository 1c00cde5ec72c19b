"""The work that torchmv and a peer both do."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from benchmarks import structured

GROWTH = 1.5**2 / 2  # σ²/2 in the paper's drifts
COUPLING = 0.5  # the paper's c
NEURAL_NOISE = 0.5  # the diffusion beside the neural drift


@dataclass(frozen=True)
class Problem:
    """A system of particles, and its scheme.

    The step size is fixed and the horizon follows from the number of steps, so a slow peer can
    take fewer of the same steps. The paper's models are tamed as in Scheme 1.

    Attributes:
        model: "example1", "example2", "example3", "example5", "calibration", "neural", or one
            of `structured.MODELS`, which alone may have ``dim`` above 1.
        milstein: False takes Euler steps.
        spread: the particles start evenly in 1 ± spread. Equal ones would make sines cheap.
    """

    model: str
    particles: int
    dtype: str = "float64"
    device: str = "cpu"
    dt: float = 2**-10
    spread: float = 1.0
    milstein: bool = True
    lions: bool = True
    compile: bool | str = True
    recompute: bool = False
    dim: int = 1

    @property
    def trains(self) -> bool:
        """Whether a run returns a gradient in place of the particles."""
        return self.model in ("calibration", "neural")

    @property
    def correction(self) -> float:
        """The factor of σ σ' (ΔW² − δ) in a step."""
        return 0.5 if self.milstein else 0.0

    def initial(self) -> np.ndarray:
        if self.model in structured.MODELS:
            positions = structured.positions(self.model, self.particles, self.dim)
            return positions.astype(self.dtype).ravel()
        return np.linspace(1 - self.spread, 1 + self.spread, self.particles, dtype=self.dtype)


class Runner(Protocol):
    """Takes ``steps`` steps and returns the final particles ``(N d,)``, or a gradient, on the host.

    It draws its own noise from ``seed`` unless it is given increments ``(steps, N d)``.
    """

    def __call__(self, steps: int, seed: int, dW: np.ndarray | None = None) -> np.ndarray: ...


class Unavailable(Exception):
    """A peer cannot run on this machine."""
