"""Check a claim of many examples instead of believing it: let the other nodes try the result.

A site with ten times the data takes a far longer step, and FedAvg gives it ten times the weight. No
proof can allow that, since the site may be the attacker. So beside the proved model there is an
*offer*, which goes some way toward weights by examples. The round's nodes evaluate both. Of N nodes
f may lie, and the offer needs f + ⌈(N − f)/2⌉ votes: at least half of the honest nodes want it.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import cast

import numpy as np

from fedrobust.defence.draft import Draft
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.finish import average, keep_frozen, prove
from fedrobust.defence.sizes import HUGE, MODEL, MOST_EXPLAINED, allowance, claims_more
from fedrobust.defence.state import State
from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.reporting.report import NodeId, Vote
from fedrobust.screening.uploads import separate

# In usual steps: how far an offer may be from the proved model. That bounds what it can hide which
# no evaluation shows, such as one layer scaled up and the next one down.
_MOST_DISTANCE = 8.0
# A lost vote halves the next offer, down to this, and a won one doubles it.
_LEAST_BOLDNESS = 1 / 8
# An offer that loses right after a won vote has mostly just gone too far, so this share of it is
# tried at once. Without that the large site's whole round is lost, which costs about a point.
_SECOND_OFFER = 0.4
_LONGEST_PAUSE = 8  # rounds without a vote, after many lost ones in a row
_SHORT_OF_CLAIM = 0.9  # of its share of the examples: a site with more weight needs no vote

_WAY_OUT = (
    "If you trust that site, add it to vouched and set examples_cap=1, and it gets its full "
    'weight. If you trust all your sites, set mode="lenient". Either lets that site ruin the model'
)


def vote(evidence: Evidence, draft: Draft) -> Draft:
    """Apply the offer in place of the proved model, if enough nodes find it better."""
    this, large = evidence.round, _large_sites(evidence, draft)
    inbox, state = this.inbox, this.state
    if not large.any() or evidence.ruler is None:
        return draft
    if this.settings.backdoor_guard:  # A site that really improves the model can hide one in it.
        return _explained(evidence, draft, "backdoor_guard switches the vote off")
    if evidence.ruler.origin != MODEL:
        return _explained(evidence, draft, "the nodes send no models that they could evaluate")
    if inbox.evaluate is None:
        return _explained(evidence, draft, inbox.why_no_vote)
    if this.settings.remembers and state.rounds < state.next_vote:
        return draft

    assert draft.model is not None
    if not (before := _finite(inbox.evaluate(separate(draft.model)[0]))):
        return _explained(evidence, draft, inbox.why_no_vote)
    needed = this.attackers + math.ceil((len(evidence.nodes) - this.attackers) / 2)
    boldness = state.boldness if this.settings.remembers else 1
    for _ in range(2 if state.won_vote and this.settings.remembers else 1):
        offer, step = _offer(evidence, draft, large, boldness)
        assert offer.model is not None
        after = _finite(inbox.evaluate(separate(offer.model)[0]))
        is_for = np.array(
            [after.get(n, math.inf) < before.get(n, -math.inf) for n in evidence.nodes]
        )
        if has_won := is_for.sum() >= needed:
            break
        boldness = _SECOND_OFFER * step
    sides = tuple(evidence.among(is_for)), tuple(evidence.among(~is_for))
    result = Vote(
        *sides, needed, "offer" if has_won else "proved", tuple(evidence.among(large)), step
    )
    return replace(offer if has_won else draft, vote=result)


def _large_sites(evidence: Evidence, draft: Draft) -> Mask:
    """The nodes whose claims are to be tried. None are if they all have their weight already."""
    counts = evidence.counts
    large = claims_more(counts) & ~evidence.doubted
    large &= evidence.reaches < HUGE * allowance(counts, MOST_EXPLAINED)
    is_short = draft.weights < _SHORT_OF_CLAIM * counts / counts.sum()
    return large if (large & is_short).any() else np.zeros_like(large)


def _offer(evidence: Evidence, draft: Draft, large: Mask, boldness: float) -> tuple[Draft, float]:
    """The offer, and the share of the way to weights by examples that it goes.

    There the large sites count in full. Every other node keeps only what the filter left it, so an
    attacker with an ordinary claim gains nothing.
    """
    proved = draft.step * draft.weights
    trust = np.where(large, 1, np.minimum(proved / draft.fair, 1))
    change: Vector = evidence.counts * trust / (evidence.counts @ trust) - proved
    distance = np.abs(change[change != 0]) @ evidence.reaches[change != 0]
    step = float(min(_MOST_DISTANCE / distance, boldness))
    offer = replace(
        draft.taking(proved + step * change),
        # A node that gets its share by either measure is not distrusted, nor a large one at all.
        fair=np.where(large, 0, np.minimum(draft.fair, evidence.counts / evidence.counts.sum())),
        held=draft.held & ~large,
        is_deliberate=True,
    )
    for stage in (prove, keep_frozen, average):
        offer = stage(evidence, offer)
    return offer, step


def _finite(losses: Mapping[NodeId, object]) -> dict[NodeId, float]:
    return {
        node: float(loss)
        for node, loss in losses.items()
        if isinstance(loss, Real) and abs(cast(float, loss)) <= sys.float_info.max
    }


def after_vote(state: State, result: Vote) -> State:
    """Offer more after a win. After a loss offer less, and after several ask less often."""
    if result.applied == "offer":
        return replace(state, boldness=min(2 * result.step, 1), lost_votes=0, won_vote=True)
    pause = min(2**state.lost_votes // 2, _LONGEST_PAUSE)
    return replace(
        state,
        boldness=max(result.step / 2, _LEAST_BOLDNESS),
        won_vote=False,
        lost_votes=min(state.lost_votes + 1, _LONGEST_PAUSE),
        next_vote=state.rounds + pause,
    )


def mention_sizes(evidence: Evidence, draft: Draft) -> Draft:
    """In a mode without a vote, say once what becomes of the largest site."""
    if not _large_sites(evidence, draft).any():
        return draft
    return _explained(evidence, draft, 'mode is "strict", and only mode="vote" checks such a claim')


def _explained(evidence: Evidence, draft: Draft, why_no_vote: str) -> Draft:
    counts = evidence.counts
    row = int(np.argmax(counts * _large_sites(evidence, draft)))
    site, share = evidence.round.listed([evidence.nodes[row]]), counts[row] / counts.sum()
    advice = (
        f"{site} claims {share:.0%} of the round's examples, but gets {draft.weights[row]:.0%} of "
        "the weight. The other nodes could confirm its claim by evaluating its update, but "
        f"{why_no_vote}. {_WAY_OUT}"
    )
    return replace(draft, advice={**draft.advice, "sizes": advice})
