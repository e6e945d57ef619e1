"""Defend a round that hears only a sample of the nodes, in which attackers may exceed ε.

1. `advise`: a reply is doubted if it is far larger than usual, or its node has a bad record. While
   the doubted fit within ε the aggregator deals with them alone. Beyond that they are kept out.
2. `limit`: whatever remains may move the model only a few usual replies' length.
3. `learn`: update the usual sizes and the records.

A round that hears every node is never changed, though it is learnt from.
"""

from dataclasses import dataclass

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.flower.memory import steps
from fedrobust.flower.memory.records import Records, evidence, ramp
from fedrobust.flower.memory.steps import RecentSizes, Ruler
from fedrobust.flower.memory.structure import Structure
from fedrobust.flower.memory.vote import Turnout, Vote
from fedrobust.flower.screening.inbox import RoundSkipped
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote, some

# Sizes are in usual replies.
_FADE = (3.0, 5.0)  # sizes between which a reply's standing falls from 1 to 0
_STEP_LIMIT = 3.0  # the longest step
_BLIND_LIMIT = 1.0  # the longest step when no reply is of a usual size
_FIRST_LIMIT = 5.0  # the longest step before anything is known, in the round's smaller replies
_GROWN = 2.0  # size from which a reply backs the view that all nodes take longer steps

_ROUNDS_TO_FOLLOW = 3  # a change of size that the nodes agree on is followed in this round
_SMALLER_REPLIES = 0.3  # quantile of a first round's sizes that attackers are unlikely to reach


@dataclass(frozen=True)
class Replies:
    """What memory sees of a round's usable replies. The arrays have a row for each node."""

    nodes: list[NodeId]
    distances: Matrix  # (nodes, 2, layers): from the global model and from zero
    widths: Indices  # entries in each layer
    shares: Vector  # by examples, where the median node has 1
    vouched: Mask
    turnout: Turnout


@dataclass(frozen=True)
class Advice:
    """What memory makes of a round before it is weighed."""

    standing: Vector  # for each reply, from 0 (kept out) to 1 (left to the aggregator)
    sizes: Vector  # in usual replies; 1 if nothing is known
    ruler: Ruler | None = None
    limit: float = np.inf  # on the step, by `ruler`
    is_disputed: bool = False  # most replies have grown, and it is not yet known who is right
    is_first: bool = False


class Memory:
    """One run's memory. `changes` says, in sentences, what it did to the present round."""

    def __init__(self, epsilon: float | str) -> None:
        self.structure = Structure()
        self.changes: list[str] = []
        self._epsilon = 0.0 if isinstance(epsilon, str) else epsilon  # "auto" sets no budget aside
        self._layers: dict[str, int] = {}
        self._sizes, self._records = RecentSizes(), Records()
        self._growth = Vote(_ROUNDS_TO_FOLLOW)
        self._false_starts = 0

    @property
    def nodes(self) -> set[NodeId]:
        """The nodes lately heard."""
        return self._sizes.nodes

    def take_changes(self) -> tuple[str, ...]:
        """Hand over `changes`, at the end of a round."""
        changes, self.changes = tuple(self.changes), []
        return changes

    def expect(self, layers: dict[str, int]) -> None:
        """Name the round's measured layers and their widths. Sizes of other layers are no guide."""
        if layers != self._layers:
            self._layers, self._sizes = dict(layers), RecentSizes()

    def advise(self, replies: Replies) -> Advice:
        """Each reply's standing, and the limit on the step."""
        ruler, neutral = self._sizes.ruler(replies.widths), np.ones(len(replies.nodes))
        if ruler is None:
            return self._first_advice(replies)
        # A node with more examples takes more local steps, and so goes further.
        allowance = np.maximum(replies.shares, 1)
        sizes = ruler.size(replies.distances[:, ruler.origin]) / allowance
        by_record = np.maximum(self._records.standing(replies.nodes), replies.vouched)
        voters = [node for node, each in zip(replies.nodes, by_record, strict=True) if each > 0]
        grown = _pick(replies.nodes, (by_record > 0) & (sizes > _GROWN))
        if voters and self._growth.carries(grown, voters, replies.turnout):
            self._sizes.clear()
            ruler, sizes = None, neutral
        if not replies.turnout.is_sample:
            return Advice(neutral, sizes)

        by_size = np.maximum(1 - ramp(sizes, _FADE), replies.vouched)
        standing = by_size * by_record
        limit = max(_STEP_LIMIT, sizes[replies.vouched].max(initial=0))
        limit *= float(allowance @ replies.shares / replies.shares.sum())
        if np.count_nonzero(standing < 1) <= most_corrupt(self._epsilon, len(standing)):
            standing = neutral
        elif not standing.any():
            standing, by_size, limit = by_record, neutral, _BLIND_LIMIT
        if not standing.any():
            self._records.update(replies.nodes, 1 - by_size, by_size < 1)
            self.changes.append("every node of this round has a bad record")
            raise RoundSkipped("only nodes with a bad record replied")
        if (standing < 1).any():
            self._explain(replies.nodes, by_size < 1, "whose replies are far larger than usual")
            self._explain(replies.nodes, (by_record < 1) & (by_size == 1), "for their record")
        return Advice(standing, sizes, ruler, limit, self._growth.rounds > 0)

    def _first_advice(self, replies: Replies) -> Advice:
        """With no past to go by, the round's own smaller replies limit the step."""
        neutral = np.ones(len(replies.nodes))
        are_models = steps.are_models(steps.lower_median(replies.distances), replies.widths)
        origin = steps.CURRENT if are_models else steps.ZERO
        moved = replies.distances[replies.distances[:, origin].any(axis=1)]
        if (
            not (replies.turnout.is_sample and len(moved))
            or self._false_starts >= _ROUNDS_TO_FOLLOW
        ):
            return Advice(neutral, neutral)
        smaller = np.sort(moved, axis=0)[max(int(_SMALLER_REPLIES * len(moved)) - 1, 0)]
        ruler = steps.make_ruler(origin, smaller, replies.widths)
        limit = _FIRST_LIMIT * float(replies.shares.max() / np.sort(replies.shares)[0])
        return Advice(neutral, neutral, ruler, limit, is_first=True)

    def _explain(self, nodes: list[NodeId], which: Mask, why: str) -> None:
        if names := [
            node if isinstance(node, int) else quote(node) for node in _pick(nodes, which)
        ]:
            self.changes.append(f"held back nodes {why}: {some(names)}")

    def limit(self, advice: Advice, step: Vector) -> float:
        """The share of a step that may be taken, given its distance by layer from the origin."""
        assert advice.ruler is not None
        size = float(advice.ruler.size(step))
        if size <= advice.limit:
            return 1.0
        self.changes.append(
            f"shortened the step from {size:.3g} usual replies to {advice.limit:.3g}"
        )
        return advice.limit / size

    def learn(
        self, replies: Replies, advice: Advice, weights: Vector, apart: Vector, shortened: bool
    ) -> None:
        """Take in each reply's weight, and how far `apart` from the estimate it lay."""
        if advice.is_first and shortened:  # The round's majority is no guide to what is usual.
            self._false_starts += 1
            return
        self._false_starts = 0
        too_large = ramp(advice.sizes, _FADE)
        # An echo of the model, or a delta of zero, has no size to learn from.
        accepted = (
            (too_large < 1) & (advice.standing > 0) & replies.distances.any(axis=2).all(axis=1)
        )
        sizes = dict(zip(_pick(replies.nodes, accepted), replies.distances[accepted], strict=True))
        self._sizes.add(sizes, replies.turnout.heard, replies.widths)
        if not (advice.is_disputed or shortened):
            was_weighed = advice.standing == 1
            in_shares = weights * replies.shares.sum() / replies.shares
            marks = np.where(was_weighed, evidence(in_shares, apart), too_large)
            self._records.update(replies.nodes, marks, was_weighed | (too_large > 0))


def _pick(nodes: list[NodeId], which: Mask) -> list[NodeId]:
    return [nodes[row] for row in np.flatnonzero(which)]
