"""The initial laws, by the path that configurations and the manual name."""

from torchmv.studies.composite_laws import Populations, Product
from torchmv.studies.initial import (
    DensityWave,
    InitialLaw,
    Normal,
    Point,
    Sphere,
    Uniform,
    draw_particles,
)

__all__ = [
    "DensityWave",
    "InitialLaw",
    "Normal",
    "Point",
    "Populations",
    "Product",
    "Sphere",
    "Uniform",
    "draw_particles",
]
