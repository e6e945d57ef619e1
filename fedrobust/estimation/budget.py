"""Turn shares of corruption into counts."""

import math

import numpy as np

from fedrobust.estimation.arrays import Indices

# A share of "auto" means that up to so many may be bad. The solver searches from here for the least
# share that the data need, and whatever is settled before that search allows for all of it.
AUTO_SHARE = 0.48


def largest_share(share: float | str) -> float:
    """The most that a user's `epsilon` or `alpha` allows to be bad."""
    return AUTO_SHARE if isinstance(share, str) else share


def least_ratio(attackers: int, clients: int) -> float:
    """ρ = √(f/(N − 2f)): no rule can promise a smaller error, in honest spreads."""
    return math.sqrt(attackers / (clients - 2 * attackers))


def most_corrupt(share: float, total: int) -> int:
    """⌈share · total⌉, kept below half. Rounding up lets 3 clients at ε = 0.2 survive 1."""
    # The small factor keeps a product such as 0.07 · 100 = 7.000000000000001 from becoming 8.
    return min(math.ceil(share * total * (1 - 1e-9)), (total - 1) // 2)


def share_covering(count: int, total: int) -> float:
    """A round share below ½ that allows for `count` of `total`, or for as many as any can."""
    share = math.ceil(100 * count / total - 1e-9) / 100
    return share if share < 0.5 else max(0.499, ((total - 1) // 2) / total)


def clean_samples(alpha: float, sizes: Indices) -> Indices:
    """For each batch, the number m of samples that must be clean."""
    return np.array([size - most_corrupt(alpha, size) for size in sizes.tolist()], dtype=np.intp)
