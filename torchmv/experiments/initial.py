"""The initial laws, by the path that configurations and the manual name."""

from torchmv.studies.initial import InitialLaw, Normal, Point, Uniform, draw_particles  # noqa: F401
