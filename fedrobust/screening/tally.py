"""A round's metrics: FedAvg's figures to report, and robust ones for whatever steers the model."""

import math
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from fedrobust.reporting.report import ROBUST_PREFIX, Metrics, NodeId, is_loss, is_score
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import LOSS, Inbox, Reply
from fedrobust.screening.metrics import Schema, central_range, robust_averages, weighted_mean
from fedrobust.screening.settings import Settings

_MOST_METRICS, _LONGEST_NAME = 8, 64  # that are kept for each node; characters
_FAR = 0.15  # share of a figure by which one node moves it far, such as from 0.9 to 0.76
_CANDIDATES = 3  # for that, of each metric


class Mover(NamedTuple):
    """A node without whose value a reported metric would be far from what it is."""

    node: NodeId
    metric: str
    reported: float | list[float]
    without: float | list[float]


@dataclass(frozen=True)
class Tally:
    """A round's metrics, and the replies behind them."""

    replies: list[Reply]  # that were not held back, and so may steer the model
    reporters: list[Reply]  # whose metrics are reported
    schema: Schema
    settings: Settings
    robust: Metrics  # of `replies`: no few of them can move these far
    by_examples: Metrics  # of `reporters`, as FedAvg would give them
    weights: dict[NodeId, float]

    @property
    def metrics(self) -> Metrics:
        """FedAvg's figures under the clients' own keys, and the robust averages beside them."""
        return self.by_examples | self._prefixed_robust()

    def _prefixed_robust(self) -> Metrics:
        return {ROBUST_PREFIX + shown_key(key): value for key, value in self.robust.items()}

    @property
    def is_plain(self) -> bool:
        """Whether the round is to end as it would without the defence."""
        return self.settings.mode == "observe"

    @property
    def examples(self) -> int:
        """A total of the examples that no minority can inflate, unless the round is plain."""
        counts = self.schema.counts(self.replies).tolist()
        return max(1, round(sum(counts) if self.is_plain else median_low(counts) * len(counts)))

    def report(
        self,
        function: Callable[[list[Reply]], Mapping[str, Any]] | None,
        warn: Callable[[str], object],
    ) -> dict[str, Any]:
        """The metrics to report: by the user's `function`, if there is one and it succeeds."""
        if function is not None and self.reporters:
            try:
                return {**function(self.reporters), **self._prefixed_robust()}
            except Exception as error:
                warn(
                    f"the metrics aggregation function raised {quote(repr(error), 200)}; "
                    "reporting each metric's mean by examples instead"
                )
        return self.metrics

    def as_reported(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        """What a wrapped strategy returned, with FedAvg's figure for each number that it passed on.

        Its one reply holds the robust averages, which would hide a failing site from the operator.
        """
        reported = dict(metrics)
        for key in metrics.keys() & self.by_examples.keys() & self.robust.keys():
            if _is_same(metrics[key], self.robust[key]):
                reported[key] = self.by_examples[key]
        return reported

    def movers(self) -> Iterator[Mover]:
        """The nodes that alone move a figure far, and by more than the other nodes differ."""
        for key, senders, values in self.schema.columns(self.reporters):
            if len(senders) < 3:  # Of two values, either may be the odd one.
                continue
            counts, rows = self.schema.counts(senders), values.reshape(len(senders), -1)
            reported = self.by_examples[key]
            pulls = counts * np.linalg.norm(rows - np.median(rows, axis=0), axis=1)
            for row in np.argsort(-pulls, kind="stable")[:_CANDIDATES].tolist():
                others = np.delete(values, row, axis=0)
                without = weighted_mean(others, np.delete(counts, row))
                low, high = central_range(others, max(self.settings.liars(len(values)) - 1, 0))
                shift, spread, *sizes = map(
                    np.linalg.norm, (np.subtract(reported, without), high - low, reported, without)
                )
                if shift > max(spread, _FAR * max(sizes)):
                    yield Mover(senders[row].node, shown_key(key), reported, without)


def _is_same(value: object, average: float | list[float]) -> bool:
    """Flower's mean over a single reply may round a number."""
    if isinstance(value, float) and isinstance(average, float):
        return math.isclose(value, average)
    return isinstance(value, list) and value == average


def shown_key(key: str) -> str:
    """A metric's name for the user. A legacy result's loss is screened under a name of our own."""
    return "loss" if key == LOSS else key


def tally(
    inbox: Inbox,
    counted: list[NodeId],
    schema: Schema,
    settings: Settings,
    vouched: Set[NodeId],
    suspects: Set[NodeId],
) -> Tally:
    """Average the metrics. Only the `counted` nodes, which were not held back, may steer."""
    if 2 * len(inbox.replies) < inbox.asked:
        inbox.notes.append(
            f"only {len(inbox.replies)} of {inbox.asked} nodes sent a usable reply, "
            "so attackers may be more than ε of them"
        )
    replies = [inbox.replies[node] for node in counted]
    left_out = frozenset() if settings.mode == "observe" else suspects
    reporters = [reply for node, reply in inbox.replies.items() if node not in left_out]
    columns = schema.columns(reporters)
    by_examples = {key: weighted_mean(values, schema.counts(who)) for key, who, values in columns}
    shares = schema.shares(replies, settings.examples_cap, vouched)
    weights = [1 / len(counted)] * len(counted) if shares is None else shares / shares.sum()
    robust = robust_averages(schema, replies, settings, vouched)
    by_node = dict(zip(counted, map(float, weights), strict=True))
    return Tally(replies, reporters, schema, settings, robust, by_examples, by_node)


def own_metrics(inbox: Inbox, schema: Schema) -> dict[str, dict[NodeId, float]]:
    """A few of the numbers that most nodes report, by name and node. Losses and scores first."""
    numbers = {
        key: dict(zip([reply.node for reply in senders], values.tolist(), strict=True))
        for key, senders, values in schema.columns(list(inbox.replies.values()))
        if values.ndim == 1 and len(key) <= _LONGEST_NAME
    }
    keys = sorted(numbers, key=lambda key: (not is_loss(key), not is_score(key), key))
    return {shown_key(key): numbers[key] for key in keys[:_MOST_METRICS]}
