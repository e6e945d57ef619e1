"""Steps that are far longer or shorter than the round's median step."""

from collections.abc import Sequence

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.reporting import verdicts
from fedrobust.reporting.report import NodeId

_TINY, _SMALL, _LARGE, _HUGE = 1e-4, 0.1, 4.0, 8.0  # times the median step
# Local epochs make a large site step further, so the examples that it claims raise _HUGE. A claim
# costs nothing, so it does that by at most this factor.
_MAX_ALLOWANCE = 4.0
# The median can move away from an honest node: the others converge while its rare data is never
# learned, or attackers are most of a sample. So after this many ordinary steps in a row, a node's
# step is huge or tiny only if it has also grown or shrunk by this factor.
_ORDINARY_ROUNDS, _GROWTH = 3, 4.0
_LARGEST_VALUE = 1e300  # a history file cannot hold infinity


class Sizes:
    """Judges the lengths of steps, and remembers each node's last ordinary one."""

    def __init__(self) -> None:
        self._streaks: dict[NodeId, int] = {}
        self._ordinary: dict[NodeId, float] = {}

    def compare(
        self, nodes: Sequence[NodeId], sizes: Vector, examples: Vector | None
    ) -> dict[str, Vector]:
        """For each sign, a node's multiple of the median step. NaN stands for none, in and out."""
        ratios = np.minimum(sizes / np.nanmedian(sizes), _LARGEST_VALUE)
        claims = np.ones(len(sizes)) if examples is None else examples / np.median(examples)
        allowed = np.clip(np.nan_to_num(claims), 1, _MAX_ALLOWANCE)
        ordinary = np.array([self._ordinary.get(node, 0.0) for node in nodes])
        is_huge = (ratios >= _HUGE * allowed) & (sizes >= _GROWTH * ordinary)
        is_tiny = (ratios <= _TINY) & ((ordinary == 0) | (_GROWTH * sizes <= ordinary))
        is_ordinary = (ratios > _SMALL) & (ratios < _LARGE * allowed)
        for node, size, continues in zip(nodes, sizes, is_ordinary, strict=True):
            self._streaks[node] = self._streaks.get(node, 0) + 1 if continues else 0
            if self._streaks[node] >= _ORDINARY_ROUNDS:
                self._ordinary[node] = float(size)
        masks = {
            verdicts.HUGE_STEP: is_huge,
            verdicts.LARGE_STEP: (ratios >= _LARGE) & ~is_huge,
            verdicts.SMALL_STEP: (ratios <= _SMALL) & ~is_tiny,
            verdicts.TINY_STEP: is_tiny,
        }
        for row in np.flatnonzero((ratios >= _LARGE) | (ratios <= _SMALL)):
            ratios[row] = float(f"{ratios[row]:.2g}")  # more digits would only lengthen the history
        return {sign: np.where(mask, ratios, np.nan) for sign, mask in masks.items()}
