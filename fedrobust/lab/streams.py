"""Separate random streams from one seed, so that every rule meets the same data and attack."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    SETUP, SAMPLES, TARGET, ATTACK, POISON, NODE_IDS, SAMPLING, DROPOUT, SERVER = range(9)
    HELD_OUT = 9


def generator(seed: int, stream: Stream, *keys: int) -> np.random.Generator:
    """The same numbers in any process, for the same arguments, such as a round and a client."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *keys)))
