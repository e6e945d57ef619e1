"""The examples on which a client evaluates a model. The test set, which scores a run, has none."""

from collections.abc import Sequence

import numpy as np

from fedrobust.estimation.arrays import Indices
from fedrobust.lab.streams import Stream, generator

_SHARE = 0.25  # of the number that a client trains on, as in a split of 80 to 20
_MOST = 256  # More would cost time, and seldom change which of two models a client prefers.


def held_out(labels: Indices, shards: Sequence[Indices], client: int, seed: int) -> Indices:
    """Rows of the training set with the client's own mix of labels.

    Rows that nobody trains on are taken first, then other clients', and its own only when a class
    has no others left.
    """
    rng, shard = generator(seed, Stream.HELD_OUT, client), shards[client]
    count = int(np.clip(_SHARE * len(shard), 1, _MOST))
    wanted = np.bincount(labels[rng.permutation(shard)[:count]])
    rank = rng.random(len(labels))
    rank[np.concatenate(shards)] += 1
    rank[shard] += 1
    order = np.argsort(rank)
    rows = [order[labels[order] == label][:number] for label, number in enumerate(wanted)]
    return rng.permutation(np.concatenate(rows))
