import pytest
import torch
from random_models import compiler, recording

import torchmv as mv


class Equation(mv.McKeanVlasovSDE):
    """A model from functions of (t, x, mu). The drift and the diffusion are zero by default."""

    def __init__(self, drift=None, diffusion=None, common=None, **attributes):
        super().__init__()
        self.drift = drift or (lambda t, x, mu: 0.0)
        self.diffusion = diffusion or (lambda t, x, mu: 0.0)
        if common is not None:
            self.common_diffusion = common
        for name, value in attributes.items():
            setattr(self, name, value)


@pytest.fixture(scope="session")
def equation():
    return Equation


@pytest.fixture
def traced():
    """Compiled runs execute their traced programs without generating C++, which is slow."""
    with compiler.standing_in():
        yield


@pytest.fixture
def replayed():
    """With this, "auto" replays a run of any size. It gives the list of the loops that are made."""
    with recording.forcing("replayed") as loops:
        yield loops


@pytest.fixture
def machine():
    """The same for the machine."""
    with recording.forcing("machine") as loops:
        yield loops


@pytest.fixture
def randn():
    """Seeded float64 normals, from a generator of the test's own."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
