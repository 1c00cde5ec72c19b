"""What a way of drawing Lévy areas declares."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor


class AreaMethod(ABC):
    """A series for the area over a unit step, with a Gaussian tail in place of its remainder:

        Aᵃᵇ = Σᵣ (Pᵣᵃ Qᵣᵇ − Qᵣᵃ Pᵣᵇ) + tail_scale · Gᵃᵇ,

    where P and Q are linear in normal draws of one Brownian motion, and G is an antisymmetric
    matrix of normals. Errors are mean squares for one entry, in units of δ², against the areas of
    an exact Brownian motion on the same probability space.

    Attributes:
        name: the value of ``levy_area`` that selects it.
        stream: where its coefficients sit in the generator. It is part of what a seed means.
        matrix_free: whether areas between particles stay in factors.
    """

    name: str
    stream: int
    matrix_free = False

    @abstractmethod
    def error(self, terms: int, size: int) -> float:
        """The error of the series and its tail, for ``size`` Brownian motions drawn together."""

    @abstractmethod
    def draws(self, terms: int) -> int:
        """How many normals the series takes of each Brownian motion, besides its increment."""

    @abstractmethod
    def series(self, w: Tensor, normals: Tensor, terms: int) -> tuple[Tensor, Tensor]:
        """(P, Q), with r as dimension 1, from the increments ``w`` and the further normals."""

    @abstractmethod
    def tail_scale(self, terms: int) -> float:
        """The standard deviation of the tail's entries."""

    def dense(self, w: Tensor, p: Tensor, q: Tensor, tail: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(P, Q, tail) when all areas of a system are drawn together."""
        return p, q, tail

    def cross_error(self, terms: int, particles: int, m: int) -> float:
        """The error of an integral between two particles."""
        return self.error(terms, particles * m)

    def cost(self, terms: int, particles: int, m: int) -> float:
        """The work of the Lions term in one step: normals drawn, plus entries of its tangents."""
        size = particles * m
        return size * (self.draws(terms) + 2 * size)

    def cross_terms(self, particles: int, m: int, budget: float) -> int:
        """The terms for the Lions term, whose mean over N particles divides the error by N.

        It gets half of the budget: with all of it, the error of the paper's Example 1 is 1.3 times
        that with exact areas.
        """
        allowed = particles * budget / 2
        return _fewest(lambda terms: self.cross_error(terms, particles, m) <= allowed)

    def terms(self, particles: int, m: int, common: int, budget: float) -> int:
        """The terms that also keep the error of a particle's own areas within ``budget``."""
        own = _fewest(lambda terms: self.error(terms, m + common) <= budget)
        return max(own, self.cross_terms(particles, m, budget))


def _fewest(enough: Callable[[int], bool]) -> int:
    low, high = 0, 1
    while not enough(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
