"""Each node's record: how plainly it has attacked of late, from 0 to 1.

A clean record is the best there is, so good behaviour buys no extra weight. A low weight alone is
no mark against a node, since honest nodes with rare data get low weights too.
"""

from collections.abc import Sequence

import numpy as np

from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.reporting.report import NodeId

_RATE = 0.5  # share of a record that one round's evidence replaces
_PAROLE = 0.1  # the same for a node that was kept out, and so could not be judged
_BAD = (0.3, 0.6)  # records between which a node's standing falls from 1 to 0
_CLEAN = 0.02  # a record below this is dropped
_CUT = (0.5, 0.2)  # weights, in fair shares, between which a cut begins and ends to count
_APART = (1.5, 2.5)  # the same for the distance from the estimate, in median distances


def ramp(values: Vector, ends: tuple[float, float]) -> Vector:
    """0 up to the first end, 1 from the second on, and a straight line between."""
    start, stop = ends
    return np.asarray(np.clip((values - start) / (stop - start), 0, 1))


def evidence(weights: Vector, distances: Vector) -> Vector:
    """How plainly each reply was an attack: it lost its weight, and lies far from the estimate.

    `weights` are in fair shares. A reply that could not be weighed has an infinite distance.
    """
    typical = np.median(distances[weights > 0])
    apart = ramp(distances / typical, _APART) if typical > 0 else distances > 0
    return np.asarray(ramp(weights, _CUT) * apart)


class Records:
    """One number for each node that has a mark against it."""

    def __init__(self) -> None:
        self._records: dict[NodeId, float] = {}

    def standing(self, nodes: Sequence[NodeId]) -> Vector:
        """1 for a node with a fair record, down to 0 for a plain attacker."""
        return 1 - ramp(np.array([self._records.get(node, 0.0) for node in nodes]), _BAD)

    def update(self, nodes: Sequence[NodeId], marks: Vector, judged: Mask) -> None:
        """Move each record towards its new mark. That of a node not `judged` only fades."""
        for node, mark, rate in zip(nodes, marks, np.where(judged, _RATE, _PAROLE), strict=True):
            old = self._records.pop(node, 0.0)
            if (new := old + rate * (mark - old)) >= _CLEAN:
                self._records[node] = float(new)
