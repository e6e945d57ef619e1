"""Turn shares of corruption into counts."""

import math

import numpy as np

from fedrobust.estimation.arrays import Indices


def most_corrupt(share: float, total: int) -> int:
    """⌈share · total⌉, kept below half. Rounding up lets 3 clients at ε = 0.2 survive 1."""
    return min(math.ceil(share * total * (1 - 1e-9)), (total - 1) // 2)


def clean_samples(alpha: float, sizes: Indices) -> Indices:
    """For each batch, the number m of samples that must be clean."""
    return np.array([size - most_corrupt(alpha, size) for size in sizes.tolist()], dtype=np.intp)
