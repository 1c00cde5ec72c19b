"""The data from which the figure of a simulation is drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class History:
    """The first replica at T logged times, in float64.

    `ts` is (T,). `xs` is (T, n, d): the same n randomly chosen particles at every time. `mean` and
    `std` are (T, d) and come from all N particles. Each of the `observables` is (T, k). A run
    with a shared state has it among them, as "shared".
    """

    ts: np.ndarray
    xs: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    observables: Mapping[str, np.ndarray]
    coordinates: Sequence[str]
    title: str
    model: Any
