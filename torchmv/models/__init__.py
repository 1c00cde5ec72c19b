"""Ready-made models."""

from torchmv.models.attention import Attention
from torchmv.models.burgers import Burgers
from torchmv.models.consensus_optimisation import ConsensusOptimisation
from torchmv.models.cucker_smale import CuckerSmale
from torchmv.models.desai_zwanzig import DesaiZwanzig
from torchmv.models.ensemble_kalman_sampler import EnsembleKalmanSampler
from torchmv.models.fitzhugh_nagumo import FitzHughNagumo
from torchmv.models.hodgkin_huxley import HodgkinHuxley
from torchmv.models.keller_segel import KellerSegel
from torchmv.models.kuramoto import Kuramoto
from torchmv.models.kuramoto_frequencies import KuramotoFrequencies
from torchmv.models.kuramoto_network import KuramotoNetwork
from torchmv.models.local_stochastic_volatility import LocalStochasticVolatility
from torchmv.models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from torchmv.models.paper import Example1, Example2, Example3, Example4, Example5
from torchmv.models.systemic_risk import SystemicRisk
from torchmv.models.two_populations import TwoPopulations
from torchmv.models.vicsek import Vicsek

__all__ = [
    "Attention",
    "Burgers",
    "ConsensusOptimisation",
    "CuckerSmale",
    "DesaiZwanzig",
    "EnsembleKalmanSampler",
    "Example1",
    "Example2",
    "Example3",
    "Example4",
    "Example5",
    "FitzHughNagumo",
    "HodgkinHuxley",
    "KellerSegel",
    "Kuramoto",
    "KuramotoFrequencies",
    "KuramotoNetwork",
    "LocalStochasticVolatility",
    "OrnsteinUhlenbeck",
    "SystemicRisk",
    "TwoPopulations",
    "Vicsek",
]
