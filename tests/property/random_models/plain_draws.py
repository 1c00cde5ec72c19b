"""The draws of an event as formulas in the seed, for every particle at once."""

import math

import torch

from torchmv.noise.generator import philox

CROSSING, COMMON_CROSSING, CANDIDATES, OWN_MARKS, OTHER_MARKS, RESAMPLING = 14, 15, 16, 18, 20, 22


class PlainDraws:
    """Those of the event ``number`` for particles ``(..., N, d)``. Each is ``(..., N, 1)``."""

    def __init__(self, seed, number, shape):
        self.seed, self.number, (*replicas, n, _) = seed, number, shape
        self.particle = torch.arange(n).view(n, 1)
        self.replica = torch.arange(math.prod(replicas)).view(*replicas, 1, 1)

    def normal(self, stream, step, coefficient=0, common=False):
        u, v = self._uniforms(stream, 0, 0 if common else self.particle, step // 2, coefficient)
        return (-2 * u.log()).sqrt() * (torch.sin if step % 2 else torch.cos)(math.tau * (v - 0.5))

    def uniform(self, stream, step, coefficient=0, common=False):
        return torch.special.ndtr(self.normal(stream, step, coefficient, common))

    def own(self, k, counter, index=0):
        """The k-th uniform of a firing or of a candidate."""
        return self._uniforms(OWN_MARKS, k, self.particle, counter, 2 * index)[0]

    def marks(self, fired, own, step, turn):
        """The list ``own`` for the particles that fire, and new marks for the others."""
        columns = [
            torch.where(fired, mark, self.uniform(OTHER_MARKS, step, turn * len(own) + k))
            for k, mark in enumerate(own)
        ]
        return torch.cat([fired[..., :0].double(), *columns], -1)

    def _uniforms(self, stream, component, particle, counter, coefficient):
        key = philox(stream + 256 * self.number, component, 0, 0, self.seed, 0)[:2]
        words = map(torch.as_tensor, (particle, counter, self.replica, coefficient))
        a, b, c, d = philox(*torch.broadcast_tensors(*words), *key)
        pairs = ((a, b), (c, d))
        return [((high * 2**20 + low // 2**12).double() + 0.5) / 2**52 for high, low in pairs]
