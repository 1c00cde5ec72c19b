"""Ways of drawing Lévy areas, one to a file."""

from torchmv.noise.areas.legendre import Legendre
from torchmv.noise.areas.method import AreaMethod
from torchmv.noise.areas.mrongowius_roessler import MrongowiusRoessler
from torchmv.noise.areas.wiktorsson import Wiktorsson

METHODS: dict[str, AreaMethod] = {
    method.name: method for method in (Legendre(), MrongowiusRoessler(), Wiktorsson())
}


def cheapest(particles: int, m: int, budget: float) -> AreaMethod:
    """The method that meets the error budget at the least cost."""
    return min(
        METHODS.values(),
        key=lambda method: method.cost(method.cross_terms(particles, m, budget), particles, m),
    )
