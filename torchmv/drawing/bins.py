"""The bins of a histogram."""

import numpy as np


def bin_edges(low: float, high: float, bins: int) -> np.ndarray:
    """Increasing edges over [low, high], widened where the ends are too close to divide."""
    # TensorBoard and Matplotlib subtract edges, which overflows near the largest float.
    low, high = np.clip([low, high], -1e300, 1e300)
    size = max(abs(low), abs(high))
    if high - low <= max(1e-12 * size, 1e-300):
        margin = 0.01 * size if size > 1e-290 else 0.5
        low, high = low - margin, high + margin
    return np.linspace(low, high, bins + 1)


def density(values: np.ndarray, max_bins: int = 50) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and the edges of a histogram of unit mass, with about √n bins."""
    edges = bin_edges(values.min(), values.max(), int(np.clip(np.sqrt(len(values)), 5, max_bins)))
    return np.histogram(values, edges)[0] / (len(values) * np.diff(edges)), edges
