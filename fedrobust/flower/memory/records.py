"""Each node's record: how plainly it has attacked of late, from 0 to 1.

A clean record is the best there is, so good behaviour buys no extra weight. A low weight alone is
no mark against a node, since honest nodes with rare data get low weights too.
"""

from collections.abc import Sequence

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.reporting.report import NodeId

_BLAME = 0.5  # share of the way that a record moves towards a worse mark in one round
_PARDON = 0.15  # the same towards a better mark: slow, so that it does not pay to attack in bursts
_BAD = (0.2, 0.45)  # records between which a node's standing falls from 1 to 0
_CLEAN = 0.02  # a record below this is dropped

# Each pair gives the values at which a sign of attack begins to count, and counts fully.
_CUT = (0.8, 0.4)  # weight, in fair shares
_APART = (1.8, 2.8)  # distance from the estimate, in those of the median reply
_OPPOSED = (0.05, 0.3)  # hostility
LARGE = (1.5, 2.5)  # size, in usual replies


def ramp(values: Vector, ends: tuple[float, float]) -> Vector:
    """0 up to the first end, 1 from the second on, and a straight line between."""
    start, stop = ends
    return np.asarray(np.clip((values - start) / (stop - start), 0, 1))


def evidence(weights: Vector, apart: Vector, sizes: Vector, hostility: Vector) -> Vector:
    """How plainly each reply was an attack, from 0 to 1. NaN is unknown, and no evidence.

    It either lost its weight and lies far from the estimate, or is large and opposes the others.
    """
    typical = np.median(apart[weights > 0])
    is_far = ramp(apart / typical, _APART) if typical > 0 else apart > 0
    signs = [ramp(weights, _CUT) * is_far, ramp(sizes, LARGE) * ramp(hostility, _OPPOSED)]
    return np.asarray(np.nan_to_num(signs).max(axis=0))


class Records:
    """One number for each node that has a mark against it."""

    def __init__(self) -> None:
        self._records: dict[NodeId, float] = {}

    def standing(self, nodes: Sequence[NodeId]) -> Vector:
        """1 for a node with a fair record, down to 0 for a plain attacker."""
        return 1 - ramp(np.array([self._records.get(node, 0.0) for node in nodes]), _BAD)

    def update(self, nodes: Sequence[NodeId], marks: Vector) -> None:
        """Move each node's record towards this round's mark."""
        for node, mark in zip(nodes, marks.tolist(), strict=True):
            record = self._records.pop(node, 0.0)
            record += (_BLAME if mark > record else _PARDON) * (mark - record)
            if record >= _CLEAN:
                self._records[node] = record
