"""The table of the fields that make up the noise of a step."""

from enum import StrEnum


class Field(StrEnum):
    """A part of the noise of a step. It is drawn only if a scheme asks for it."""

    DW = "dW"  # each particle's own increments
    COMMON_DW = "common_dW"  # the increments that the particles of a replica share
    OWN = "own"  # the Lévy areas among a particle's own Brownian motions
    MIXED = "mixed"  # those between its own and the common ones
    COMMON = "common"  # those among the common ones
    SHUFFLE = "shuffle"  # a permutation of the particles, for random batches
    DENSE = "dense"  # the areas between all Brownian motions of a replica
    LEGENDRE = "legendre"  # √δ times the Legendre coefficients ξ₁..ξₚ, which stand in for those
    COMMON_LEGENDRE = "common_legendre"  # the same for the common noise


AREAS = frozenset({Field.OWN, Field.MIXED, Field.COMMON, Field.DENSE})
COEFFICIENTS = frozenset({Field.LEGENDRE, Field.COMMON_LEGENDRE})
# All particles of a replica share these.
SHARED = frozenset({Field.COMMON_DW, Field.COMMON, Field.COMMON_LEGENDRE})


def shapes(own: tuple[int, ...], m0: int, p: int | None) -> dict[Field, tuple[int, ...]]:
    """The shapes for one step, where ``own`` is (..., N, m). Dense areas have ``p=None``."""
    *replicas, particles, m = own
    table = {
        Field.DW: own,
        Field.COMMON_DW: (*replicas, m0),
        Field.OWN: (*own, m),
        Field.MIXED: (*own, m0),
        Field.COMMON: (*replicas, 1, m0, m0),
        Field.SHUFFLE: own[:-1],
    }
    if p is None:
        return table | {Field.DENSE: (*replicas, particles * m + m0, particles * m + m0)}
    return table | {Field.LEGENDRE: (p, *own), Field.COMMON_LEGENDRE: (p, *replicas, 1, m0)}
