"""Ready-made models."""

from torchmv.models.attention import Attention
from torchmv.models.burgers import Burgers
from torchmv.models.consensus_optimisation import ConsensusOptimisation
from torchmv.models.cucker_smale import CuckerSmale
from torchmv.models.default_contagion import DefaultContagion
from torchmv.models.delayed_neural_mass import DelayedNeuralMass
from torchmv.models.desai_zwanzig import DesaiZwanzig
from torchmv.models.ensemble_kalman_sampler import EnsembleKalmanSampler
from torchmv.models.feedback_particle_filter import FeedbackParticleFilter
from torchmv.models.fitzhugh_nagumo import FitzHughNagumo
from torchmv.models.hodgkin_huxley import HodgkinHuxley
from torchmv.models.integrate_and_fire import IntegrateAndFire
from torchmv.models.keller_segel import KellerSegel
from torchmv.models.kuramoto import Kuramoto
from torchmv.models.kuramoto_frequencies import KuramotoFrequencies
from torchmv.models.kuramoto_network import KuramotoNetwork
from torchmv.models.local_stochastic_volatility import LocalStochasticVolatility
from torchmv.models.ornstein_uhlenbeck import OrnsteinUhlenbeck
from torchmv.models.paper import Example1, Example2, Example3, Example4, Example5
from torchmv.models.particle_em import ParticleEM
from torchmv.models.systemic_risk import SystemicRisk
from torchmv.models.two_populations import TwoPopulations
from torchmv.models.vicsek import Vicsek
from torchmv.models.vlasov_poisson import VlasovPoisson

__all__ = [
    "Attention",
    "Burgers",
    "ConsensusOptimisation",
    "CuckerSmale",
    "DefaultContagion",
    "DelayedNeuralMass",
    "DesaiZwanzig",
    "EnsembleKalmanSampler",
    "Example1",
    "Example2",
    "Example3",
    "Example4",
    "Example5",
    "FeedbackParticleFilter",
    "FitzHughNagumo",
    "HodgkinHuxley",
    "IntegrateAndFire",
    "KellerSegel",
    "Kuramoto",
    "KuramotoFrequencies",
    "KuramotoNetwork",
    "LocalStochasticVolatility",
    "OrnsteinUhlenbeck",
    "ParticleEM",
    "SystemicRisk",
    "TwoPopulations",
    "Vicsek",
    "VlasovPoisson",
]
