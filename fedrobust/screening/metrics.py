"""Screen the clients' metrics, and average them so that no few clients move them far."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.reporting.report import METRIC_PREFIX, Metrics, NodeId
from fedrobust.reporting.text import quote, some
from fedrobust.screening.inbox import Inbox, Reply
from fedrobust.screening.npy import Model, view_if_sound
from fedrobust.screening.settings import Settings

# A value's form is its kind and, for a list, its length.
_Form: TypeAlias = tuple[str, int | None]

_NUMBER = (float, int, np.integer, np.floating)
_LARGEST = float(np.finfo(np.float32).max)  # sums and squares of these stay finite

# A value is left as it is within a reach of the central values. The reach is the larger of:
_RANGES = 3.0  # this many times the range of the central values, for metrics that vary widely
_MEDIANS = 0.5  # this share of the median, so that a weak site among near-perfect ones counts
_ABSURD = 3.0  # reaches from the central values, beyond which a value is replaced, not clipped

_LEAST_SHARE = 1e-6  # of the median client's, so that no set of shares sums to zero
_LARGEST_ARRAYS = 1 << 20  # entries of an evaluation reply that are averaged; more is a model

Key = TypeVar("Key")


def _is_finite(value: Any) -> bool:
    """False for a number that cannot be averaged, and for a list that holds one."""
    if isinstance(value, list):
        return all(map(_is_finite, value))
    return bool(-_LARGEST <= (value.item() if isinstance(value, np.generic) else value) <= _LARGEST)


def _form(value: object) -> _Form:
    if isinstance(value, list) and all(issubclass(t, _NUMBER) for t in set(map(type, value))):
        return "list", len(value)
    if isinstance(value, _NUMBER) and not isinstance(value, bool):
        return "number", None
    # Only the legacy API carries bools, text and bytes.
    return (type(value).__name__ if isinstance(value, bool | str | bytes) else "non-number"), None


@dataclass(frozen=True)
class Schema:
    """The round's metrics that can be averaged: each node's value, if it is of the usual form."""

    values: dict[str, dict[NodeId, Any]]
    count_key: str

    def columns(self, replies: Sequence[Reply]) -> Iterator[tuple[str, list[Reply], Matrix]]:
        """Each metric but the count, with those of `replies` that have it, and their values."""
        for key, sound in self.values.items():
            senders = [reply for reply in replies if reply.node in sound]
            if senders and key != self.count_key:
                yield key, senders, np.array([sound[each.node] for each in senders], np.float64)

    def counts(self, replies: Sequence[Reply]) -> Vector:
        """The examples that screened replies claim: one each if they do not say."""
        if self.count_key not in self.values:
            return np.ones(len(replies))
        return np.array([reply.metrics[self.count_key] for reply in replies], dtype=np.float64)

    def shares(
        self, replies: Sequence[Reply], cap: float | None, vouched: Set[NodeId]
    ) -> Vector | None:
        """The examples in units of their median, at most `cap` unless the node is vouched for.

        None means equal shares.
        """
        if cap is None or (usual := float(np.median(counts := self.counts(replies)))) == 0:
            return None
        is_vouched = [reply.node in vouched for reply in replies]
        believed = np.where(is_vouched, counts, np.minimum(counts, cap * usual))
        with np.errstate(over="ignore"):
            return np.clip(believed / usual, _LEAST_SHARE, 1 / _LEAST_SHARE**2)


def screen_metrics(inbox: Inbox, settings: Settings) -> Schema:
    """Agree on the metrics, and set aside the replies that garble their number of examples.

    Any other fault costs only that value. A site that lacks a class has no AUC for it, and leaving
    out its other metrics too would flatter the run.
    """
    _screen_counts(inbox)
    sent: defaultdict[str, dict[NodeId, Any]] = defaultdict(dict)
    for node, reply in inbox.replies.items():
        for key, value in reply.metrics.items():
            sent[key][node] = value
    schema, lost = Schema({}, inbox.count_key), []
    heard, liars = len(inbox.replies), settings.liars(len(inbox.replies))
    for key, values in sent.items():
        is_rare = 2 * len(values) <= heard and len(values) <= max(liars, 1)
        is_count = key == inbox.count_key
        if is_rare or key.startswith(METRIC_PREFIX) or (is_count and not inbox.needs_count):
            continue
        forms = {node: _form(value) for node, value in values.items()}
        kind = Counter(sorted(kind for kind, _ in forms.values())).most_common(1)[0][0]
        form, votes = Counter(f for f in forms.values() if f[0] == kind).most_common(1)[0]
        if kind != "number" and not (kind == "list" and 2 * votes > len(values)):
            continue
        sound = {n: v for n, v in values.items() if forms[n] == form and _is_finite(v)}
        if faulty := len(values) - len(sound):
            lost.append(f"{quote(key)} from {faulty} of {len(values)} nodes")
        if not faulty or len(sound) > liars:  # or else what is left could all be lies
            schema.values[key] = sound
    if lost:
        inbox.notes.append(f"did not average odd or non-finite metric values: {some(lost)}")
    return schema


def _screen_counts(inbox: Inbox) -> None:
    counts: dict[NodeId, Any] = {
        node: reply.metrics.get(inbox.count_key) for node, reply in inbox.replies.items()
    }
    kinds = {node: _form(count)[0] for node, count in counts.items()}
    # Half is enough, so that one bad reply of two cannot waive the check.
    inbox.needs_count |= 2 * list(kinds.values()).count("number") >= len(kinds)
    name = f"metric {quote(inbox.count_key)}"
    for node, count in counts.items() if inbox.needs_count else ():
        if count is None:
            inbox.reject(node, f"{name} is missing")
        elif kinds[node] != "number":
            inbox.reject(node, f"{name} is a {kinds[node]}, not a number")
        elif not _is_finite(count):
            inbox.reject(node, f"{name} is not finite, or overflows")
        elif count < 0:
            inbox.reject(node, f"{name} is negative")


def robust_averages(
    schema: Schema, replies: Sequence[Reply], settings: Settings, vouched: Set[NodeId]
) -> Metrics:
    """Each numeric metric's mean, after far values are pulled in. The vouched are believed."""
    robust: Metrics = {}
    for key, senders, values in schema.columns(replies):
        clipped = _clip_far(values, _liars(settings, len(replies)))
        believed = [reply.node in vouched for reply in senders]
        clipped[believed] = values[believed]
        robust[key] = weighted_mean(clipped, schema.shares(senders, settings.examples_cap, vouched))
    return robust


def average_arrays(replies: Sequence[Reply], settings: Settings) -> Model:
    """The robust mean of each array that most evaluation replies hold, as of a list metric."""
    sent: defaultdict[tuple[str, tuple[int, ...]], list[Any]] = defaultdict(list)
    for model in (view_if_sound(reply.arrays) for reply in replies):
        if sum(layer.size for layer in model.values()) <= _LARGEST_ARRAYS:
            for key, layer in model.items():
                if layer.dtype.kind != "c" and (np.abs(layer.astype(float)) <= _LARGEST).all():
                    sent[key, layer.shape].append(layer)
    liars = _liars(settings, len(replies))
    return {
        key: _clip_far(np.array(layers, dtype=np.float64), liars).mean(axis=0)
        for (key, _), layers in sent.items()
        if 2 * len(layers) > len(replies)
    }


def _liars(settings: Settings, clients: int) -> int:
    # Whoever assumes no attackers and weighs by examples has asked for FedAvg's figures.
    # Otherwise, even at ε = 0, no one client may set a metric.
    as_fedavg = settings.aggregator.epsilon == 0 and settings.examples_cap is not None
    return 0 if as_fedavg else max(settings.liars(clients), 1)


def weighted_mean(values: Matrix, weights: Vector | None) -> Any:
    """A float, or a list of them. No weights, or all of them zero, mean equal weights."""
    if weights is None or not weights.any():
        weights = np.ones(len(values))
    return (weights @ values / weights.sum()).tolist()


def central_range(values: Matrix, cut: int) -> tuple[Matrix, Matrix]:
    """The least and the greatest value, once up to `cut` are left out at either end."""
    ordered, cut = np.sort(values, axis=0), min(cut, (len(values) - 1) // 2)
    return ordered[cut], ordered[-1 - cut]


def _clip_far(values: Matrix, liars: int) -> Matrix:
    """Pull in what lies far from the central values: all but the `liars` lowest and highest.

    Trimming would bias a skewed metric. Here most values stay as they are, far ones are clipped,
    and absurd ones count as the nearest central value. Lists are treated entry by entry.
    """
    low, high = central_range(values, liars)
    reach = np.maximum(_RANGES * (high - low), _MEDIANS * np.abs(np.median(values, axis=0)))
    central = np.clip(values, low, high)
    is_absurd = np.abs(values - central) > _ABSURD * reach
    return np.where(is_absurd, central, np.clip(values, low - reach, high + reach))


def typical(records: Sequence[Mapping[Key, Any]]) -> dict[Key, Any]:
    """The keys that most records hold with one type of value. The most trusted record comes first.

    Each key gets the value of most records or, if they differ, that of the most trusted one.
    """
    sent: defaultdict[tuple[Key, type], list[Any]] = defaultdict(list)
    for record in records:
        for key, value in record.items():
            sent[key, type(value)].append(value)
    chosen = {}
    for (key, _), values in sent.items():
        if 2 * len(values) > len(records):
            ballots = [tuple(value) if isinstance(value, list) else value for value in values]
            favourite, votes = Counter(ballots).most_common(1)[0]
            chosen[key] = values[ballots.index(favourite) if 2 * votes > len(values) else 0]
    return chosen


def numbers_in(metrics: Mapping[str, Any]) -> Metrics:
    """The numbers and lists of numbers among the server's own metrics."""
    return {
        str(key): np.asarray(value, dtype=np.float64).tolist()
        for key, value in metrics.items()
        if all(isinstance(v, Real) for v in (value if isinstance(value, list) else [value]))
    }
