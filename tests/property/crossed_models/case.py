"""A crossed model, and one way of writing it down and running it."""

import dataclasses
import functools

import torch

from crossed_models.features import IMPLICIT, features_of

PARTICLES = 8  # Itô's correction is exact for up to 32 Brownian motions.


@dataclasses.dataclass(frozen=True)
class Case:
    """The defaults describe the model in its *natural units*, in which all sizes are near 1.

    The library sees the particles in other units, while the formulas convert them to natural ones.
    Units are powers of two, so that this does not round.

    Attributes:
        lengths, duration: the natural units of the two positions and of time, as the library sees
            them. The log-weight, the label and the counts of events have no unit.
        origin: the run's first time, in natural units.
        order: the particle in each row.
        cuts: the steps after which a new call of `solve` begins.
        unused: whether the particles have further coordinates, which nothing reads.
        idle_wrappers: whether the stepper also has walls and events that no particle meets.
        respelled: whether terms take a second spelling that means the same.
        missing_atoms: whether the positions of the atoms that `where` leaves out are NaN.
        last_replica: whether the last replica runs alone.
        confined: whether the domain is applied.
        machine: whether ``compile="auto"`` takes the quickest engine, as if the run were long.
    """

    number: int
    features: tuple[str, ...]
    seed: int
    lengths: tuple[float, float] = (1.0, 1.0)
    duration: float = 1.0
    origin: float = 0.0
    order: tuple[int, ...] = tuple(range(PARTICLES))
    cuts: tuple[int, ...] = ()
    unused: bool = False
    idle_wrappers: bool = False
    respelled: bool = False
    missing_atoms: bool = False
    last_replica: bool = False
    confined: bool = True
    machine: bool = False

    @classmethod
    def of(cls, number):
        return cls(number, features_of(number), seed=number)

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def has(self, *names):
        return not set(names).isdisjoint(self.features)

    def which(self, group):
        """The model's feature in this group, or None."""
        return next((name for name in group if name in self.features), None)

    @property
    def dtype(self):
        return torch.float32 if self.has("float32") else torch.float64

    @property
    def grid(self):
        """The natural times of the steps. Implicit steps are slow, so there are fewer of them."""
        if self.has(*IMPLICIT):
            ticks = [0, 9, 24, 38] if self.has("uneven times") else [0, 12, 24, 36]
        else:
            ticks = [0, 5, 14, 21, 32, 42] if self.has("uneven times") else [0, 8, 16, 24, 32, 40]
        return [tick / 64 for tick in ticks]

    @property
    def steps(self):
        return len(self.grid) - 1

    @functools.cached_property
    def moving(self):
        """The names of the coordinates that move. The first two are the positions."""
        if self.has("kinetic"):
            return ("a", "b", "velocity of a", "velocity of b")
        return ("a", "b") + ("weight",) * self.has("moving weights") + ("unused",) * self.unused

    @functools.cached_property
    def names(self):
        constants = ("weight",) * (not self.has("moving weights")) + ("label", "spikes", "jumps")
        return self.moving + constants + ("unused constant",) * self.unused

    def unit(self, name):
        a, b = self.lengths
        units = {"a": a, "b": b, "unused": 2.0**30, "unused constant": 2.0**30}
        units |= {"velocity of a": a / self.duration, "velocity of b": b / self.duration}
        return units.get(name, 1.0)

    def units(self, names):
        return torch.tensor([self.unit(name) for name in names], dtype=self.dtype)

    def stamp(self, natural):
        """The library's time for a natural time since the start."""
        return (self.origin + natural) * self.duration

    def clock(self, t):
        """The natural time since the start, for the library's time ``t``."""
        return (t / self.duration - self.origin).to(self.dtype)

    def column(self, x, name):
        """One coordinate ``(..., 1)`` of the library's particles, in natural units."""
        return x.narrow(-1, self.names.index(name), 1) / self.unit(name)

    def written(self, x, values):
        """The library's particles ``x``, with the natural ``values`` of some coordinates."""
        columns = [
            values[name] * self.unit(name) if name in values else column
            for name, column in zip(self.names, x.split(1, -1), strict=True)
        ]
        return torch.cat(columns, -1)

    def uniform(self, *shape, stream):
        """Seeded numbers in (0, 1), which are the same in both dtypes."""
        generator = torch.Generator().manual_seed(100 * self.seed + stream)
        return torch.rand(shape, generator=generator, dtype=torch.float32).to(self.dtype)

    def graph(self):
        """The weights of a directed graph between the rows."""
        weights = (self.uniform(PARTICLES, PARTICLES, stream=1) - 0.6).clamp(min=0)
        return weights[list(self.order)][:, list(self.order)]
