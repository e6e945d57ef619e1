"""Choose values for the one reply that stands for all, where they cannot be averaged."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def typical(records: Sequence[Mapping[Key, Value]]) -> dict[Key, Value]:
    """The keys that most records hold with one type of value. The most trusted record comes first.

    Each key gets the value of most records or, if they differ, that of the most trusted one.
    """
    sent: defaultdict[tuple[Key, type], list[Value]] = defaultdict(list)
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
