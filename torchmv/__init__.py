"""McKean–Vlasov SDEs and interacting particle systems in PyTorch."""

from torchmv import experiments as experiments
from torchmv import models
from torchmv.coefficients.evaluation import Coefficients
from torchmv.coefficients.lions import lions_derivative
from torchmv.errors import AccuracyWarning, CompileError, DivergenceError
from torchmv.events.crossing import Crossing
from torchmv.events.poisson import Poisson
from torchmv.events.resampling import Resampling
from torchmv.events.with_events import WithEvents
from torchmv.files import read_particles
from torchmv.measure.convolution import Convolution
from torchmv.measure.distance import distance, squared_distance
from torchmv.measure.empirical import EmpiricalMeasure
from torchmv.measure.kernels import RandomBatch, Separable
from torchmv.measure.network import Network
from torchmv.measure.short_range import ShortRange
from torchmv.measure.wasserstein import wasserstein
from torchmv.model import KineticSDE, McKeanVlasovSDE, StratonovichSDE
from torchmv.noise.brownian import BrownianPath
from torchmv.noise.increment import Increment
from torchmv.noise.sampled import SampledPath
from torchmv.schemes.adaptive import AdaptiveEuler, AdaptiveMilstein
from torchmv.schemes.baoab import BAOAB
from torchmv.schemes.constrained import Constrained
from torchmv.schemes.domains import Box, Circle, Positive
from torchmv.schemes.euler import Euler
from torchmv.schemes.failure import StepError
from torchmv.schemes.implicit import ImplicitEuler
from torchmv.schemes.milstein import Milstein
from torchmv.schemes.milstein_noise import milstein_noise
from torchmv.schemes.split_step import SplitStep
from torchmv.schemes.state_tamed import StateTamedEuler
from torchmv.schemes.stepper import Stepper
from torchmv.schemes.taming import Taming
from torchmv.schemes.truncated import TruncatedEuler
from torchmv.series import Series
from torchmv.solver.loop import Hook
from torchmv.solver.record import Solution
from torchmv.solver.solve import solve
from torchmv.storage.checkpoint import Checkpoint
from torchmv.studies.chaos import chaos
from torchmv.studies.convergence import convergence
from torchmv.studies.lions_decay import lions_decay
from torchmv.studies.mlmc import mlmc
from torchmv.studies.stability import stability

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "AdaptiveEuler",
    "AdaptiveMilstein",
    "BAOAB",
    "Box",
    "BrownianPath",
    "Checkpoint",
    "Circle",
    "Coefficients",
    "CompileError",
    "Constrained",
    "Convolution",
    "Crossing",
    "DivergenceError",
    "EmpiricalMeasure",
    "Euler",
    "Hook",
    "ImplicitEuler",
    "Increment",
    "KineticSDE",
    "McKeanVlasovSDE",
    "Milstein",
    "Network",
    "Poisson",
    "Positive",
    "RandomBatch",
    "Resampling",
    "SampledPath",
    "Separable",
    "Series",
    "ShortRange",
    "Solution",
    "SplitStep",
    "StateTamedEuler",
    "StepError",
    "Stepper",
    "StratonovichSDE",
    "Taming",
    "TruncatedEuler",
    "WithEvents",
    "chaos",
    "convergence",
    "distance",
    "lions_decay",
    "lions_derivative",
    "milstein_noise",
    "mlmc",
    "models",
    "read_particles",
    "solve",
    "squared_distance",
    "stability",
    "wasserstein",
]
