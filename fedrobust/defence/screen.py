"""The stage "screen": set aside the replies that cannot be used, and tally the others' metrics."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

from fedrobust.defence import structure
from fedrobust.defence.context import Round
from fedrobust.reporting.report import FAILED, NodeId
from fedrobust.screening import layout as layouts
from fedrobust.screening.counts import excuse_empty
from fedrobust.screening.inbox import Inbox, RoundSkipped
from fedrobust.screening.layout import Batch, Layout, Outline
from fedrobust.screening.metrics import Schema, screen_metrics
from fedrobust.screening.settings import Settings
from fedrobust.screening.uploads import decode_replies

_ENCODED = (
    "the uploads look sparse or quantised. If each client has indices or a scale of its own, "
    "averaging them garbles the model: pass decode= to turn each upload into a model first"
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
class Screened:
    """The round's replies as arrays, and the form that they agree on."""

    batches: dict[NodeId, Batch]
    outline: Outline
    layout: Layout
    schema: Schema


def screen(this: Round) -> Screened:
    """Read a training round's replies. Raises `RoundSkipped` if too few are usable."""
    inbox, settings = this.inbox, this.settings
    excuse_empty(inbox, settings, this.current)
    if settings.decode is not None:
        decode_replies(inbox, settings.decode, this.current)
    batches, parties = layouts.read_batches(inbox, this.current, settings)
    check_quorum(inbox, settings)
    outline = structure.choose_outline(this, parties)
    layouts.keep_party(inbox, parties, outline)
    check_quorum(inbox, settings)
    batches = {node: batches[node] for node in inbox.replies}
    _mention_decode(this, batches)
    structure.hold_constants(this, batches)
    layout = layouts.agree_on_layout(inbox, batches, this.current, settings)
    schema = screen_metrics(inbox, settings)
    check_quorum(inbox, settings)
    return Screened(batches, outline, layout, schema)


def _mention_decode(this: Round, batches: Mapping[NodeId, Batch]) -> None:
    if this.settings.decode is None and "decode" not in this.state.said and len(batches) > 1:
        first, second = islice(batches.values(), 2)
        if layouts.looks_encoded(first, second, this.current):
            this.state.said.append("decode")
            this.inbox.notes.append(_ENCODED)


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
