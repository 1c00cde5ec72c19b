"""The random numbers of one event in one step.

Each is a function of the seed, the event's number, the particle, and a fine step or a count. So
they belong to the path, and all step sizes share them.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchmv import devices
from torchmv.noise import generator
from torchmv.noise.brownian import BrownianDriver, Stream
from torchmv.noise.driver import DrawnIncrement
from torchmv.noise.increment import Increment
from torchmv.noise.partial import Partial

# The C generator draws at least so many lanes, and beats tensor operations for any number.
_FEWEST_LANES = 2**9


def has_seed(increment: Increment) -> bool:
    """Whether ``increment`` comes from a `BrownianPath`, whose seed events can draw from."""
    drawn = _drawn(increment)
    return isinstance(drawn, DrawnIncrement) and isinstance(drawn.driver, BrownianDriver)


def _drawn(increment: Increment) -> Increment:
    return increment.last if isinstance(increment, Partial) else increment


class Draws:
    """The draws of the event ``name``, which is the stepper's event ``number``, over ``increment``.

    Attributes:
        first, count: the fine steps that the increment touches.
        fraction: the share of the last one that it covers.
    """

    def __init__(self, name: str, number: int, increment: Increment) -> None:
        if not has_seed(increment):
            raise ValueError(
                f"{name} draws random numbers, which come from the seed of a BrownianPath. Use one "
                "in place of your own increments; only Crossing(bridge=False) without marks needs "
                "none."
            )
        drawn = _drawn(increment)
        assert isinstance(drawn, DrawnIncrement) and isinstance(drawn.driver, BrownianDriver)
        self.driver, self._offset = drawn.driver, number << 8
        self.first, self.count, self.fraction = drawn.first, drawn.count, 1.0
        if isinstance(increment, Partial):
            self.first, self.fraction = increment.first, increment.fraction
            self.count = drawn.first + 1 - increment.first

    @property
    def fine_dt(self) -> float:
        return self.driver.fine.length(self.first)

    def pieces(self) -> Iterator[tuple[int, int]]:
        """The offset and the length of each run of fine steps that is drawn at once."""
        system = self.driver.system
        *replicas, _, m = system.shape
        size = math.prod(replicas) * system.particles * m  # All shards get the same pieces.
        length = max(1, devices.tuning(system.device).noise_block // size)
        return ((start, min(length, self.count - start)) for start in range(0, self.count, length))

    def normals(
        self, stream: int, offset: int, length: int, lanes: Tensor, coefficient: int = 0
    ) -> Tensor:
        """Float64 normals ``(length, len(lanes))`` for the fine steps from ``first + offset``."""
        first = self.first + offset + self.driver.path.numbering.step
        key = generator.stream_key(self.driver.path.seed, stream + self._offset, 0)
        pairs = range(first // 2, (first + length + 1) // 2)
        rows = torch.tensor([[pair, coefficient, *key] for pair in pairs], device="cpu").T
        spare = lanes.new_zeros(max(0, _FEWEST_LANES - len(lanes)))
        values = self.driver.normal_pairs(
            rows.unsqueeze(-1).to(lanes.device),
            torch.cat([lanes, spare]) if len(spare) else lanes,
            lanes.new_ones((), dtype=torch.float64),
            torch.float64,
        )
        return values.flatten(0, 1).narrow(0, first % 2, length).narrow(1, 0, len(lanes))

    def uniforms(self, lanes: Tensor, counter: Tensor, index: Tensor, count: int) -> Tensor:
        """Float64 uniforms ``(len(lanes), count)``, by the ``counter`` and ``index`` of each."""
        seed, word = self.driver.path.seed, 2**32 - 1
        keys = [
            generator.stream_key(seed, Stream.OWN_MARKS + self._offset, k) for k in range(count)
        ]
        # A counter has 33 bits, of which the highest joins the index.
        words = lanes & word, counter & word, (lanes >> 32) & word, 2 * index + (counter >> 32)
        both = torch.tensor(keys, device="cpu").T.to(lanes.device)
        columns = torch.broadcast_tensors(*(z.unsqueeze(-1) for z in words), *both)
        high, low, *_ = generator.philox(*columns)
        return (((high << 20) | (low >> 12)).double() + 0.5) * 2.0**-52

    def marks(self, turn: int, count: int, chosen: Tensor, own: Tensor) -> Tensor:
        """The marks ``(..., N, count)`` for the ``turn``-th effect of the step.

        The particles ``chosen`` get their ``own`` marks. All others get new ones in each turn.
        """
        system, lanes = self.driver.system, self.driver.lanes[0]
        columns = [
            self.normals(Stream.OTHER_MARKS, self.count - 1, 1, lanes, turn * count + k).squeeze(0)
            for k in range(count)
        ]
        marks = torch.special.ndtr(torch.stack(columns, -1)).index_copy(0, chosen, own)
        precision = torch.finfo(system.dtype)  # Rounding must not reach 0 or 1.
        marks = marks.to(system.dtype).clamp(precision.tiny, 1 - precision.eps / 2)
        return marks.view(*system.shape[:-1], count)
