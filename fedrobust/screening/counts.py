"""Let the clients that claim no examples abstain."""

from collections.abc import Mapping
from numbers import Real

import numpy as np

from fedrobust.screening.inbox import Inbox, Reply
from fedrobust.screening.npy import Layer, view_if_sound
from fedrobust.screening.settings import Settings


def excuse_empty(inbox: Inbox, settings: Settings, current: Mapping[str, Layer] | None) -> None:
    """Drop their replies from the round. `current` is None in evaluation.

    Some apps send 0 because they do not count. So nobody abstains if all claim zero, or if the
    others are so few that they could all be attackers while those who claim zero have trained.
    """
    empty = [reply for reply in inbox.replies.values() if _claims_zero(reply, inbox.count_key)]
    others = len(inbox.replies) - len(empty)
    if not empty or not others or inbox.equal_weights:  # Privacy's noise counts on every site.
        return
    if current is not None and others <= settings.liars(len(inbox.replies)):
        trained = sum(not _is_idle(reply, current) for reply in empty)
        if 2 * trained > len(empty):
            return
    inbox.ignore({reply.node for reply in empty})
    inbox.notes.append(f"{len(empty)} nodes have no examples, and abstained")


def _claims_zero(reply: Reply, count_key: str) -> bool:
    count = reply.metrics.get(count_key)
    return isinstance(count, Real) and count == 0


def _is_idle(reply: Reply, current: Mapping[str, Layer]) -> bool:
    """Whether a reply holds the model that was sent out, or a delta of zero."""
    return all(
        not layer.any() or (key in current and np.array_equal(layer, current[key], equal_nan=True))
        for key, layer in view_if_sound(reply.arrays).items()
    )
