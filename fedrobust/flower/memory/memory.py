"""Defend a round that hears only a sample of the nodes, in which attackers may exceed ε.

1. `advise`: a reply is doubted if it is far larger than usual, or its node has a bad record. The
   doubted are held back if they are half of the round, or if the run is under attack. Otherwise
   the aggregator deals with them alone.
2. `limit`: whatever remains may move the model only a few usual replies' length.
3. `learn`: update the usual sizes, the records and the alert.

A round that hears every node is never changed, though it is learnt from.
"""

from dataclasses import dataclass

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.flower.memory import steps
from fedrobust.flower.memory.alert import Alert
from fedrobust.flower.memory.records import Records, evidence, ramp
from fedrobust.flower.memory.steps import RecentSizes, Ruler
from fedrobust.flower.memory.structure import Structure
from fedrobust.flower.memory.vote import Turnout, Vote
from fedrobust.flower.screening.inbox import RoundSkipped
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote, some

# Sizes are in usual replies.
_FADE = (3.0, 5.0)  # sizes between which a reply's standing falls from 1 to 0
_FADE_ON_ALERT = (2.0, 3.5)  # the same while the run is under attack
_STEP_LIMIT = 3.0  # the longest step
_BLIND_LIMIT = 1.0  # the longest step when no reply is of a usual size
_FIRST_LIMIT = 5.0  # the longest step before anything is known, in the round's smaller replies
_ABSURD = 10.0  # size that rare data does not explain
_GROWN = 2.0  # size from which a reply backs the view that all nodes take longer steps

_DOUBTED = 0.5  # standing below which a reply counts as doubted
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
    doubted: Mask
    ruler: Ruler | None = None
    limit: float = np.inf  # on the step, by `ruler`
    is_disputed: bool = False  # most replies have grown, and it is not yet known who is right
    is_first: bool = False


@dataclass(frozen=True)
class Outcome:
    """How a round went, for each reply. NaN where it was kept out before it could be judged."""

    weights: Vector
    apart: Vector  # distance from the estimate
    hostility: Vector  # see `alert.hostility`; only for large or doubted replies
    was_shortened: bool


class Memory:
    """One run's memory. `changes` says, in sentences, what it did to the present round."""

    def __init__(self, epsilon: float | str) -> None:
        self.structure = Structure()
        self.changes: list[str] = []
        self._epsilon = 0.0 if isinstance(epsilon, str) else epsilon  # "auto" sets no budget aside
        self._layers: dict[str, int] = {}
        self._sizes, self._records, self._alert = RecentSizes(), Records(), Alert()
        self._growth = Vote(_ROUNDS_TO_FOLLOW)
        self._false_starts = 0  # rounds whose step was limited before anything was known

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
        spared = replies.vouched | (self._alert.harmless(replies.nodes) & (sizes <= _ABSURD))
        by_record = np.maximum(self._records.standing(replies.nodes), spared)
        voters = [node for node, each in zip(replies.nodes, by_record, strict=True) if each > 0]
        grown = _pick(replies.nodes, (by_record > 0) & (sizes > _GROWN))
        if voters and self._growth.carries(grown, voters, replies.turnout):
            self._sizes.clear()
            ruler, sizes = None, neutral
        by_size = np.maximum(1 - ramp(sizes, _FADE), replies.vouched)
        doubted = by_size * by_record < _DOUBTED
        if not replies.turnout.is_sample:
            return Advice(neutral, sizes, doubted)

        budget = most_corrupt(self._epsilon, len(doubted))
        self._alert.note_round(exceeds_epsilon=bool(doubted.sum() > budget))
        is_outvoted = 2 * doubted.sum() >= len(doubted)
        if not is_outvoted:
            fade = _FADE_ON_ALERT if self._alert.is_on else _FADE
            by_size = np.maximum(1 - ramp(sizes, fade), spared)
        limit = max(_STEP_LIMIT, sizes[replies.vouched].max(initial=0))
        if not (is_outvoted or self._alert.is_on or (sizes[~spared] > _ABSURD).any()):
            by_size = by_record = neutral
        elif not by_record.any():
            self._records.update(replies.nodes, 1 - by_size)
            self.changes.append("held back every node for its record")
            raise RoundSkipped("only nodes with a bad record replied")
        elif not (by_size * by_record).any():  # Perhaps all have jumped, so go a little way along.
            by_size, limit = neutral, _BLIND_LIMIT
        self._explain(replies.nodes, by_size < 1, "whose replies are far larger than usual")
        self._explain(replies.nodes, (by_record < 1) & (by_size == 1), "for their record")
        standing = by_size * by_record
        limit *= float(np.average(allowance, weights=standing * replies.shares))
        return Advice(standing, sizes, doubted, ruler, limit, self._growth.rounds > 0)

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
            return Advice(neutral, neutral, neutral < 1)
        smaller = np.sort(moved, axis=0)[max(int(_SMALLER_REPLIES * len(moved)) - 1, 0)]
        ruler = steps.make_ruler(origin, smaller, replies.widths)
        limit = _FIRST_LIMIT * float(replies.shares.max() / np.sort(replies.shares)[0])
        return Advice(neutral, neutral, neutral < 1, ruler, limit, is_first=True)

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

    def learn(self, replies: Replies, advice: Advice, outcome: Outcome) -> None:
        """Take in a weighed round."""
        if advice.is_first and outcome.was_shortened:  # Its majority is no guide to what is usual.
            self._false_starts += 1
            return
        self._false_starts = 0
        too_large = ramp(advice.sizes, _FADE)
        # An echo of the model, or a delta of zero, has no size to learn from.
        has_size = replies.distances.any(axis=2).all(axis=1)
        accepted = (too_large < 1) & (advice.standing > 0) & has_size
        sizes = dict(zip(_pick(replies.nodes, accepted), replies.distances[accepted], strict=True))
        self._sizes.add(sizes, replies.turnout.heard, replies.widths)
        if advice.is_disputed or outcome.was_shortened:
            return  # The aggregator may have sided with attackers, who could then frame the rest.

        in_shares = outcome.weights * replies.shares.sum() / replies.shares
        marks = evidence(in_shares, outcome.apart, advice.sizes, outcome.hostility)
        self._records.update(replies.nodes, np.maximum(marks, too_large * (advice.standing < 1)))
        hostility = np.where(advice.sizes > _ABSURD, 1.0, outcome.hostility)
        self._alert.note_replies(replies.nodes, hostility, advice.doubted)


def _pick(nodes: list[NodeId], which: Mask) -> list[NodeId]:
    return [nodes[row] for row in np.flatnonzero(which)]
