"""The records of random generators and of iterators."""

import contextlib
import functools
import pickle
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchmv.snapshot.records import HiddenState, Record


def generator_record(name: str, value: Any) -> Record | None:
    """The record of a random generator of PyTorch, NumPy or Python; None for anything else."""
    if isinstance(value, torch.Generator):
        return HiddenState(name, value.get_state, value.set_state)
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return HiddenState(name, value.getstate, value.setstate)
    if isinstance(value, np.random.RandomState):
        return _pickled(name, functools.partial(value.get_state, legacy=False), value.set_state)
    source = value.bit_generator if isinstance(value, np.random.Generator) else value
    if isinstance(source, np.random.BitGenerator):
        return _pickled(name, lambda: source.state, functools.partial(setattr, source, "state"))
    return None


def _pickled(name: str, read: Callable[[], Any], write: Callable[[Any], Any]) -> HiddenState:
    """A record that pickles the state, since NumPy's hold arrays, which ``!=`` cannot compare."""
    return HiddenState(name, lambda: pickle.dumps(read()), lambda data: write(pickle.loads(data)))


def iterator_record(name: str, iterator: Any) -> Record | None:
    """The position of an iterator over a list, a range or an array; None if it cannot be set."""

    def rewind(position: tuple[int, ...]) -> None:
        if position:
            iterator.__setstate__(*position)

    with contextlib.suppress(TypeError, IndexError):
        if hasattr(iterator, "__setstate__") and isinstance(iterator.__reduce__()[2], int):
            return HiddenState(name, lambda: iterator.__reduce__()[2:], rewind)
    return None


def global_generators(beyond_torch: bool = True) -> list[Record]:
    """The states of the generators behind `torch.rand`, `numpy.random` and `random`."""
    found = [HiddenState("PyTorch's random generator", torch.get_rng_state, torch.set_rng_state)]
    if beyond_torch:
        numpy_state = functools.partial(np.random.get_state, legacy=False)
        found.append(_pickled("NumPy's random generator", numpy_state, np.random.set_state))
        found.append(HiddenState("Python's random generator", random.getstate, random.setstate))
    if torch.cuda.is_initialized():
        for each in torch.cuda.default_generators:
            found.append(HiddenState("CUDA's random generator", each.get_state, each.set_state))
    return list(found)
