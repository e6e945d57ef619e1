"""A round's metrics, as they are reported and as a wrapped strategy gets them."""

import math
from collections import Counter
from collections.abc import Callable, Set
from dataclasses import dataclass
from statistics import median_low
from typing import Any

from fedrobust.reporting.logs import warn
from fedrobust.reporting.report import Metrics, NodeId
from fedrobust.reporting.text import label, quote, some
from fedrobust.screening.inbox import Inbox, Reply
from fedrobust.screening.metrics import Schema, average_metrics
from fedrobust.screening.npy import view_if_sound
from fedrobust.screening.settings import Settings

_MOST_METRICS, _LONGEST_NAME = 8, 64  # that are kept for each node; characters


@dataclass(frozen=True)
class Tally:
    """The replies that count in a round, their metrics, and each usable reply's weight."""

    replies: list[Reply]
    schema: Schema
    settings: Settings
    robust: Metrics
    plain: Metrics  # FedAvg's figures, under names of their own
    weights: dict[NodeId, float]

    @property
    def metrics(self) -> Metrics:
        """What a strategy reports unless the user has a function for it."""
        return self.robust | self.plain

    @property
    def is_plain(self) -> bool:
        """Whether the round is to end as it would without the defence."""
        return self.settings.mode == "observe"

    @property
    def examples(self) -> int:
        """A total of the examples that no minority can inflate, unless the round is plain."""
        counts = self.schema.counts(self.replies).tolist()
        return max(1, round(sum(counts) if self.is_plain else median_low(counts) * len(counts)))

    def mended(self, reply: Reply) -> dict[str, Any]:
        """A reply's agreed metrics, with the average for each number that it lacks or garbles."""
        metrics = {key: reply.metrics[key] for key in self.schema.forms if key in reply.metrics}
        for key, average in self.robust.items():
            if not isinstance(average, list) and reply.node not in self.schema.values[key]:
                metrics[key] = average
        return metrics

    def users_metrics(
        self, function: Callable[[list[Reply], bool], dict[str, Any]]
    ) -> dict[str, Any] | None:
        """Run a user's metrics function on the replies as sent, and on less if a client trips it.

        `function` takes some replies, and whether to mend them. None means that nothing helped.
        """
        errors = []

        def attempt(replies: list[Reply], mend: bool = True) -> dict[str, Any] | None:
            try:
                return function(replies, mend)
            except Exception as error:
                errors.append(quote(repr(error), 200))
                return None

        replies = self.replies
        if (metrics := attempt(replies, mend=False)) is not None:
            lost = [k for k, v in metrics.items() if isinstance(v, float) and not math.isfinite(v)]
            again = (attempt(replies) if lost else None) or {}
            return metrics | {key: again[key] for key in lost if key in again}
        metrics = attempt(replies)
        for narrow in (lambda all_: [r for r in all_ if attempt([r]) is not None], _usual_shapes):
            if metrics is None and 2 * len(fewer := narrow(replies)) > len(self.replies):
                replies, metrics = fewer, attempt(fewer)
        remedy = "reporting robust averages instead"
        if metrics is not None:
            remedy = "ran it again with averages for the numbers that some nodes lack"
            if dropped := {r.node for r in self.replies} - {r.node for r in replies}:
                remedy = f"ran it again without {some(map(label, dropped))}"
        warn(f"the metrics aggregation function raised {errors[0]}; {remedy}")
        return metrics


def _usual_shapes(replies: list[Reply]) -> list[Reply]:
    """The largest group of replies whose lists and arrays have the same shapes."""
    shapes = [
        frozenset((k, len(v)) for k, v in reply.metrics.items() if isinstance(v, list))
        | {(key, layer.shape) for key, layer in view_if_sound(reply.arrays).items()}
        for reply in replies
    ]
    usual = Counter(shapes).most_common(1)[0][0]
    return [reply for reply, each in zip(replies, shapes, strict=True) if each == usual]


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
    shares = schema.shares(replies, settings.examples_cap, vouched)
    weights = [1 / len(counted)] * len(counted) if shares is None else shares / shares.sum()
    averages = average_metrics(schema, replies, settings, vouched)
    return Tally(
        replies, schema, settings, *averages, dict(zip(counted, map(float, weights), strict=True))
    )


def own_metrics(inbox: Inbox, schema: Schema) -> dict[str, dict[NodeId, float]]:
    """A few of the numbers that most nodes report, by name and node. A loss comes first."""
    keys = [
        key
        for key, (kind, _) in schema.forms.items()
        if kind == "number" and key != schema.count_key and len(key) <= _LONGEST_NAME
    ]
    return {
        key: {node: float(v) for node, v in schema.values[key].items() if node in inbox.replies}
        for key in sorted(keys, key=lambda key: ("loss" not in key.lower(), key))[:_MOST_METRICS]
    }
