"""Screen the clients' metrics, and average them so that no few clients move them far."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedrobust.flower.screening.inbox import Inbox, Reply
from fedrobust.reporting.report import METRIC_PREFIX, Metrics
from fedrobust.reporting.text import quote

# A value's form is its kind and, for a list, its length.
_Form: TypeAlias = tuple[str, int | None]

_LARGEST = float(np.finfo(np.float32).max)  # sums and squares of these stay finite
_LEAST_SHARE = 1e-6


def _is_number(value: object) -> bool:
    if isinstance(value, float | int):
        return -_LARGEST <= value <= _LARGEST
    return isinstance(value, np.integer | np.floating) and abs(float(value)) <= _LARGEST


def _form(value: object) -> _Form | None:
    """None for a value that is of no use in any form."""
    if isinstance(value, bool | str | bytes):  # only the legacy API carries these
        return type(value).__name__, None
    if isinstance(value, list):
        return ("list", len(value)) if all(map(_is_number, value)) else None
    return ("number", None) if _is_number(value) else None


@dataclass(frozen=True)
class Schema:
    """The metrics that most replies carry, with their forms.

    A list's length is None where no length has a majority.
    """

    forms: dict[str, _Form]
    count_key: str

    def has(self, reply: Reply, key: str) -> bool:
        """Whether a screened reply carries this metric in the agreed form."""
        value, length = reply.metrics.get(key), self.forms[key][1]
        if isinstance(value, list) and length is not None:
            return len(value) == length
        return value is not None

    def conform(self, reply: Reply) -> dict[str, Any] | None:
        """A copy of a screened reply's agreed metrics, or None if it lacks any."""
        if not all(self.has(reply, key) for key in self.forms):
            return None
        values = {key: reply.metrics[key] for key in self.forms}
        return {k: v.copy() if isinstance(v, list) else v for k, v in values.items()}

    def counts(self, replies: Sequence[Reply]) -> NDArray[np.float64]:
        """The examples that screened replies claim: one each if they do not say."""
        if self.count_key not in self.forms:
            return np.ones(len(replies))
        return np.array([reply.metrics[self.count_key] for reply in replies], dtype=np.float64)


def screen_metrics(inbox: Inbox, *, complete: bool) -> Schema:
    """Agree on the metrics, and set aside the replies that garble one or the count.

    Extra metrics are harmless and are ignored. So is a metric that most clients garble, such as
    an undefined precision, unless the inbox requires it. With `complete`, a reply must also
    have every agreed metric, lists at the agreed length.
    """
    count_key, required = inbox.count_key, inbox.required
    sent = {
        node: {k: _form(v) for k, v in reply.metrics.items() if not k.startswith(METRIC_PREFIX)}
        for node, reply in inbox.replies.items()
    }
    votes = Counter((k, form) for forms in sent.values() for k, form in forms.items() if form)
    kinds: Counter[tuple[str, str]] = Counter()
    for (key, (kind, _)), count in votes.items():
        kinds[key, kind] += count
    agreed: dict[str, _Form] = {
        key: (kind, None) for (key, kind), count in kinds.items() if 2 * count > len(sent)
    }
    agreed |= {key: form for (key, form), count in votes.items() if 2 * count > len(sent)}
    # Half is enough for a count, so that one bad reply of two cannot waive the check.
    agreed.pop(count_key, None)
    if 2 * kinds[count_key, "number"] >= len(sent):
        required = (*required, count_key)
    agreed |= dict.fromkeys(required, ("number", None))

    for node, forms in sent.items():
        fault = _fault(forms, agreed, required, complete)
        claim: Any = inbox.replies[node].metrics.get(count_key)
        if fault is None and count_key in agreed and claim < 0:
            fault = f"metric {quote(count_key)} is negative"
        if fault is not None:
            inbox.reject(node, fault)
    return Schema(agreed, count_key)


def _fault(
    forms: Mapping[str, _Form | None],
    agreed: Mapping[str, _Form],
    required: Sequence[str],
    complete: bool,
) -> str | None:
    for key, (kind, length) in agreed.items():
        if key not in forms:
            if complete or key in required:
                return f"metric {quote(key)} is missing"
        elif (form := forms[key]) is None:
            return f"metric {quote(key)} is not finite, or overflows"
        elif form[0] != kind:
            return f"metric {quote(key)} is a {form[0]}, not a {kind}"
        elif complete and length not in (None, form[1]):
            return f"metric {quote(key)} has {form[1]} entries, not {length}"
    return None


def capped_shares(counts: NDArray[np.float64], cap: float | None) -> NDArray[np.float64] | None:
    """Example counts in units of their median, at most `cap`. None means equal shares."""
    if cap is None or (typical := float(np.median(counts))) == 0:
        return None
    return np.maximum(np.minimum(counts, cap * typical) / typical, _LEAST_SHARE)


def average_metrics(
    schema: Schema, replies: Sequence[Reply], trim: int, cap: float | None
) -> Metrics:
    """The mean of each numeric metric without its `trim` lowest and highest values."""
    averages: Metrics = {}
    for key, (kind, length) in schema.forms.items():
        if key == schema.count_key or (kind != "number" and length is None):
            continue
        senders = [reply for reply in replies if schema.has(reply, key)]
        if not senders:
            continue
        values = np.array([reply.metrics[key] for reply in senders], dtype=np.float64)
        cut = min(trim, (len(senders) - 1) // 2)
        kept = np.argsort(values, axis=0, kind="stable")[cut : len(senders) - cut]
        shares = capped_shares(schema.counts(senders), cap)
        weights = np.ones(kept.shape) if shares is None else shares[kept]
        total = (np.take_along_axis(values, kept, axis=0) * weights).sum(axis=0)
        averages[key] = (total / weights.sum(axis=0)).tolist()
    return averages


def numbers_in(metrics: Mapping[str, Any]) -> Metrics:
    """The numbers and lists of numbers among the server's own metrics."""
    return {
        str(key): np.asarray(value, dtype=np.float64).tolist()
        for key, value in metrics.items()
        if all(isinstance(v, Real) for v in (value if isinstance(value, list) else [value]))
    }
