"""Set aside the replies that cannot be used, and say what to do if those are too many."""

from collections import Counter
from dataclasses import dataclass

from fedrobust.defence import structure
from fedrobust.defence.context import Round
from fedrobust.reporting.report import FAILED, NodeId
from fedrobust.reporting.text import quote, some
from fedrobust.screening import layout as layouts
from fedrobust.screening.counts import excuse_empty
from fedrobust.screening.inbox import Inbox, RoundSkipped
from fedrobust.screening.layout import Batch, Layout, Outline
from fedrobust.screening.metrics import Schema, screen_metrics
from fedrobust.screening.settings import Settings
from fedrobust.screening.uploads import decode_replies

_ENCODED = (
    "the uploads are sparse or quantised, and their average would be no model: pass decode= to "
    "turn each upload into a model first"
)
_SHRUNK = (
    "the replies are smaller than the model that was sent, and have other layers, which now "
    "replace it. If they are a compressed form of it, pass decode= to turn each into a model first"
)
# What to do about a reason for setting replies aside. The first that occurs in it applies.
_REMEDIES = {
    FAILED: "The fault is in the ClientApp: see its log",
    "made decode": "decode(arrays, model) gets two dicts of NumPy arrays, and must return one",
    layouts.NO_BATCH: (
        "Have each reply with fedrobust.pack_batch(samples), one model per example or "
        "micro-batch, or use SoSA"
    ),
    "max_batch": "Raise max_batch, or send fewer samples",
    "non-finite": "Training has diverged: lower the learning rate, and look for NaN in the data",
    "sent no arrays": "Have the ClientApp put its trained model into its reply",
    "sent no metrics": "Have the ClientApp reply with a MetricRecord, or set fraction_evaluate=0",
    "metric ": "Have each client report its number of examples, as one number that is not negative",
    "": "Have each client send the model's layers as NumPy arrays of numbers",
}


@dataclass(frozen=True)
class Agreed:
    """The replies that have the round's keys and shapes, and how those were settled."""

    batches: dict[NodeId, Batch]
    outline: Outline
    votes: dict[str, structure.Ballots]  # the next `State.votes`
    changes: tuple[str, ...]


@dataclass(frozen=True)
class Screened:
    """The usable replies as arrays, and the form of their layers and their metrics."""

    batches: dict[NodeId, Batch]
    layout: Layout
    schema: Schema


def agree(this: Round) -> Agreed:
    """Read the replies, and settle the model's structure. Raises `RoundSkipped` if few are read."""
    inbox, settings = this.inbox, this.settings
    excuse_empty(inbox, settings, this.current)
    if settings.decode is not None:
        decode_replies(inbox, settings.decode, this.current)
    batches, parties = layouts.read_batches(inbox, this.current, settings)
    check_quorum(inbox, settings)
    votes, changes = {}, []
    outline, ballots = structure.choose_outline(this, parties)
    if ballots:
        votes["outline"] = ballots
        changes.append("kept the model's layout, which most replies did not have")
    layouts.keep_party(inbox, parties, outline)
    batches = {node: batches[node] for node in inbox.replies}
    held, ballots = structure.hold_constants(this, batches)
    if ballots:
        votes["constants"] = ballots
        changes.append(f"kept layers that had been constant: {some(map(quote, held))}")
    return Agreed(batches, outline, votes, tuple(changes))


def screen(this: Round, agreed: Agreed) -> Screened:
    """Check the values' types, and the metrics. Raises `RoundSkipped` if too few are usable."""
    inbox, settings = this.inbox, this.settings
    check_quorum(inbox, settings)
    if settings.decode is None:
        first = next(iter(agreed.batches.values()))
        if layouts.is_encoded(first, this.current):
            raise RoundSkipped(_ENCODED)
        if layouts.is_smaller_stranger(first, this.current):
            inbox.advice["decode"] = _SHRUNK
    layout = layouts.agree_on_layout(inbox, agreed.batches, this.current, settings)
    schema = screen_metrics(inbox, settings)
    check_quorum(inbox, settings)
    return Screened(agreed.batches, layout, schema)


def check_quorum(inbox: Inbox, settings: Settings) -> None:
    """Raise `RoundSkipped` unless the round may go on with the replies that are left."""
    if inbox.failures and not inbox.tolerates_failures:
        raise RoundSkipped(f"{inbox.failures} clients failed, and accept_failures is False")
    needed = settings.quorum(inbox.asked)
    unbatched = list(inbox.rejected.values()).count(layouts.NO_BATCH)
    if unbatched > len(inbox.replies):  # The few with batches may be the attackers.
        raise RoundSkipped(f"most nodes {layouts.NO_BATCH}. {_REMEDIES[layouts.NO_BATCH]}")
    if len(inbox.replies) < needed:
        raise RoundSkipped(
            f"too few usable replies: {len(inbox.replies)} of {inbox.asked}, "
            f"and min_replies is {needed}{_remedy(inbox)}"
        )


def _remedy(inbox: Inbox) -> str:
    """What to do, if most nodes that answered were set aside for one kind of reason."""
    kinds = Counter(next(k for k in _REMEDIES if k in why) for why in inbox.rejected.values())
    return "".join(f". {_REMEDIES[kind]}" for kind, n in kinds.items() if 2 * n > inbox.received)
