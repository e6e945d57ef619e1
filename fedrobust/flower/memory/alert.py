"""Whether the run is under attack, so that doubted nodes are held back in every round.

A node with rare data also sends large replies that lose their weight. Holding it back makes the
model worse on its data and its replies larger still, so that must not happen in a calm run. One
reply does not tell the two apart, but many do: rare data pulls at right angles to the other nodes,
whereas attackers pull against them, or all exactly the same way.
"""

from collections.abc import Sequence

import numpy as np

from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.reporting.report import NodeId

_WATCH_ROUNDS = 20  # for which one round with more doubted nodes than ε allows is remembered
_RATE = 0.04  # the least share of a mean hostility that one reply replaces
# Flipped steps have a mean hostility of 0.2 or more while they do harm. Rare data has up to 0.08,
# and less than zero once it is held back, which ends a false alert.
_RAISE, _LIFT = 0.14, 0.0
_HARMLESS = 0.1  # a node's own mean hostility, below which it is taken for one with rare data
_UNKNOWN = (0.25, 3)  # a new node's mean hostility, and how many replies that guess is worth
_CROWD = 10  # different nodes; rare data makes the same few nodes large again and again
_MOST = 0.5  # hostility of one reply, either way, so that an alert takes several


class Alert:
    """On while the doubted nodes have lately been both too many and hostile.

    It is also on while many different nodes send hostile replies that are large, if not doubted.
    """

    def __init__(self) -> None:
        self._watch = 0  # rounds left
        self._hostility, self._is_hostile = 0.0, False
        self._of_node: dict[NodeId, tuple[float, int]] = {}  # mean hostility, and replies seen
        self._large: dict[NodeId, tuple[float, int]] = {}  # latest hostility, and its round
        self._round, self._crowd_is_hostile = 0, False

    @property
    def is_on(self) -> bool:
        return (self._watch > 0 and self._is_hostile) or self._crowd_is_hostile

    def harmless(self, nodes: Sequence[NodeId]) -> Mask:
        """Which nodes have shown, over several large replies, that they oppose nobody."""
        return np.array([self._of_node.get(node, _UNKNOWN)[0] < _HARMLESS for node in nodes])

    def note_round(self, *, exceeds_epsilon: bool) -> None:
        self._watch = _WATCH_ROUNDS if exceeds_epsilon else max(self._watch - 1, 0)

    def note_replies(self, nodes: Sequence[NodeId], hostilities: Vector, doubted: Mask) -> None:
        """Take in each reply's hostility, which is NaN if it was not measured."""
        for row in np.flatnonzero(~np.isnan(hostilities)).tolist():
            seen = float(np.clip(hostilities[row], -_MOST, _MOST))
            mean, count = self._of_node.get(nodes[row], _UNKNOWN)
            self._of_node[nodes[row]] = (
                mean + max(1 / (count + 1), _RATE) * (seen - mean),
                count + 1,
            )
            if doubted[row] or hostilities[row] == 1:
                self._hostility += _RATE * (seen - self._hostility)
        self._is_hostile = self._hostility > (_LIFT if self._is_hostile else _RAISE)

    def note_large(self, nodes: Sequence[NodeId], hostilities: Vector, is_large: Mask) -> None:
        """Take in the round's large replies. Each node counts once, by its latest."""
        self._round += 1
        for row in np.flatnonzero(is_large & ~np.isnan(hostilities)).tolist():
            self._large[nodes[row]] = float(np.clip(hostilities[row], -_MOST, _MOST)), self._round
        oldest = self._round - _WATCH_ROUNDS
        self._large = {node: each for node, each in self._large.items() if each[1] > oldest}
        seen = [hostility for hostility, _ in self._large.values()]
        bar = _LIFT if self._crowd_is_hostile else _RAISE
        self._crowd_is_hostile = len(seen) >= _CROWD and sum(seen) > bar * len(seen)
