"""How long a node's step is, beside the usual one.

A *step* is a reply minus its origin: the global model if nodes send models, and zero if they send
deltas. The usual step is a median over different nodes, so a minority can neither stretch nor
shrink it. A round that attackers may dominate borrows the last steps of nodes heard before it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fedrobust.defence.context import Round
from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.reporting.text import quote
from fedrobust.screening.npy import Layer

MODEL, ZERO = 0, 1  # the origins, in the order of the cloud's landmarks

# In usual steps. Rare data takes an honest node to LARGE, and seldom to HUGE.
LARGE, HUGE = 4.0, 8.0
# A site is large from the first of these many median counts. Its step may be longer in proportion,
# but only up to the second, since a claim costs nothing.
_LARGE_SITE, MOST_EXPLAINED = 1.5, 64.0
# The share of a step's squared length that one input must hold, to suggest wrong units. With eight
# inputs, one random step in four puts half into a single input, and one in 100 puts this much.
_ONE_INPUT = 0.8
_LEAST_UNIT = 0.01  # of a layer's own size, so that one which most nodes barely move has a unit


@dataclass(frozen=True)
class Ruler:
    """Measures steps, given as their length in each layer, so that the usual one has size 1."""

    origin: int
    trained: Mask  # the layers that count: running statistics differ widely between honest sites
    usual: float
    by_layer: Vector  # the usual length in each layer
    units: Vector

    def size(self, lengths: Matrix) -> Vector:
        """The size of the trained layers together."""
        return np.asarray(np.linalg.norm(lengths[..., self.trained], axis=-1) / self.usual)

    def reach(self, lengths: Matrix) -> Vector:
        """The same, unless a single layer goes much further, which a loud one would hide."""
        furthest = (lengths / self.units).max(axis=-1)
        return np.asarray(np.maximum(self.size(lengths), furthest / LARGE))


def is_still(distances: Matrix, trained: Mask) -> Mask:
    """Which replies are the global model, or all zeros, in the trained layers."""
    return np.asarray(distances[:, :, trained].max(axis=2, initial=0).min(axis=1) == 0)


def make_ruler(this: Round, distances: Matrix, trained: Mask, may_pool: bool) -> Ruler | None:
    """A ruler for replies with these (nodes, origins, layers) distances, if enough have moved."""
    pool = distances[~is_still(distances, trained)]
    others = [] if this.has_honest_majority or not may_pool else this.earlier
    earlier = [each.distances for each in others if each.distances is not None]
    pool = np.concatenate([pool, earlier]) if earlier else pool
    if len(pool) <= this.attackers:
        return None
    lengths = np.linalg.norm(pool[:, :, trained], axis=2)
    rank = max(this.attackers, (len(pool) - 1) // 2)
    if not this.has_honest_majority:  # The median may be an attacker's, so take a shorter step.
        surely_honest = len(pool) - this.settings.liars(this.inbox.asked)
        rank = max(min(rank if earlier else this.attackers, surely_honest - 1), 0)
    usual = np.sort(lengths, axis=0)[rank]
    origin = int(usual.argmin())
    if not 0 < usual[origin] < np.inf:
        return None
    by_layer = np.sort(pool, axis=0)[rank]
    units = np.maximum(by_layer[origin], _LEAST_UNIT * by_layer[ZERO])
    units[units == 0] = usual[origin]
    return Ruler(origin, trained, float(usual[origin]), by_layer[origin], units)


def allowance(counts: Vector, cap: float) -> Vector:
    """How much further a node may step, since local epochs take more steps on more examples."""
    return np.asarray(np.nan_to_num(counts / median_count(counts), nan=1.0).clip(1, cap))


def claims_more(counts: Vector) -> Mask:
    """Which nodes claim clearly more examples than the median node."""
    return allowance(counts, np.inf) >= _LARGE_SITE


def median_count(counts: Vector) -> float:
    """The lower median, so that half of the sites can be large."""
    return float(np.sort(counts)[(len(counts) - 1) // 2])


class Place(NamedTuple):
    """A part of the model."""

    words: str  # such as "'fc.weight', input 0"
    is_one_input: bool = False


def place_of(key: str, step: Layer) -> Place:
    """Where a layer's step mostly lies."""
    words = ("output", "input") if key.endswith("weight") else ("row", "column")  # as in PyTorch
    squares = np.square(step / np.abs(step).max())
    for axis in (1, 0) if step.ndim > 1 else ():
        sums = squares.sum(axis=tuple(each for each in range(step.ndim) if each != axis))
        if len(sums) > 1 and 2 * sums.max() > sums.sum():
            is_one_input = words[axis] == "input" and sums.max() > _ONE_INPUT * sums.sum()
            return Place(f"{quote(key)}, {words[axis]} {sums.argmax()}", bool(is_one_input))
    return Place(quote(key))
