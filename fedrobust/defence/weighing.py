"""The stages that give each reply its weight."""

import math
from dataclasses import replace

import numpy as np

from fedrobust.defence.draft import Draft
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.guard import novel_replies
from fedrobust.defence.sizes import HUGE, LARGE, MODEL, allowance
from fedrobust.defence.state import column
from fedrobust.estimation.arrays import Vector, norms
from fedrobust.estimation.equal_size import at_equal_size
from fedrobust.estimation.pipeline import filtered, pulled_weights
from fedrobust.estimation.pulling import with_floors
from fedrobust.screening.inbox import RoundSkipped

# In usual steps. If attackers may be most of a round, and more steps are longer than this than the
# filter allows for, they are shortened: the longer, the more. That costs honest nodes little.
_LONG = 1.5
_ENOUGH_HEARD = 5  # nodes; if a fifth of all attack, four of five sampled do once in 150 draws
# A claim of many examples is ignored if the filter gave the client under 0.25 of an equal share,
# and believed in full above 0.6.
_BELIEVED = (0.25, 0.6)


def await_usual_step(evidence: Evidence, draft: Draft) -> Draft:
    """Keep the model while the few nodes heard so far could all be attackers."""
    this, ruler = evidence.round, evidence.ruler
    if this.has_honest_majority:
        return draft
    heard = len(evidence.nodes) + len(this.earlier)
    if this.settings.min_replies is None and heard <= this.settings.liars(this.inbox.asked):
        raise RoundSkipped(
            f"only {heard} of {this.inbox.asked} nodes have been heard, and they could all be "
            "attackers. If the others are gone for good, exclude them, or set min_replies"
        )
    if ruler is None:
        if heard < _ENOUGH_HEARD and not np.isfinite(evidence.distances).all():
            raise RoundSkipped(
                f"some updates are too long to measure, and the {heard} nodes heard so far are "
                "too few to know a usual one"
            )
        return draft
    # A small sample is seldom hostile, so it is believed unless it would replace the model.
    model_lengths = (norms(each.reshape(1, -1))[0] for each in evidence.surveyed.origins[MODEL])
    if heard < _ENOUGH_HEARD and ruler.usual > math.hypot(*model_lengths):
        raise RoundSkipped(
            f"the updates are longer than the model itself, and the {heard} nodes heard so far "
            "are too few to know whether that is usual"
        )
    lengths = np.linalg.norm(evidence.distances[:, :, ruler.trained], axis=2)
    models, deltas = (2 * lengths < lengths[:, ::-1]).sum(axis=0)
    if min(models, deltas) > this.attackers and not this.earlier:
        raise RoundSkipped(
            f"{models} replies lie near the global model and {deltas} near zero, and no earlier "
            "round tells whether clients send models or deltas"
        )
    return draft


def hold_back(evidence: Evidence, draft: Draft) -> Draft:
    """Give no weight to suspects, to nodes whose record casts doubt on them, and to huge steps."""
    this = evidence.round
    if not this.settings.remembers or (this.has_honest_majority and not this.attackers):
        return draft
    return _without(evidence, draft, _lengths(evidence, this.settings.examples_cap or 1))


def hold_back_faults(evidence: Evidence, draft: Draft) -> Draft:
    """The same among partners, whose counts are believed. Their large steps are shortened."""
    lengths = _lengths(evidence, evidence.round.settings.examples_cap or np.inf)
    if evidence.record is not None:  # A site that joins late steps as far as the others once did.
        lengths /= evidence.record.converged
    draft = _without(evidence, draft, lengths)
    return _shortened(evidence, draft, LARGE / np.maximum(lengths, LARGE))


def _lengths(evidence: Evidence, cap: float) -> Vector:
    """Each step in usual ones, beyond what its claim of up to `cap` median counts explains."""
    allowed = allowance(evidence.counts, cap)
    allowed = np.where(evidence.vouched, np.maximum(allowed, evidence.reaches), allowed)
    return np.asarray(np.nan_to_num(evidence.reaches / allowed, nan=1.0))


def _without(evidence: Evidence, draft: Draft, lengths: Vector) -> Draft:
    doubted, is_huge = evidence.doubted, lengths >= HUGE
    held = doubted | is_huge
    if evidence.round.has_honest_majority:  # So whatever the records say, at most half are bad.
        gravest = np.lexsort((-lengths, -column(evidence.records, "suspicion"), ~is_huge, ~held))
        held[gravest[len(held) // 2 :]] = False
    elif held.all():  # Perhaps all nodes take longer steps now, so go a little way with them.
        held = doubted
    if held.all():
        raise RoundSkipped("only suspect nodes replied")
    weights = draft.weights * ~held
    return replace(draft, held=held, weights=weights / weights.sum())


def filter_replies(evidence: Evidence, draft: Draft) -> Draft:
    """Run the estimator. Each reply that is held back is one attacker less to look for."""
    this, kept, aggregator = evidence.round, ~draft.held, evidence.surveyed.aggregator
    cloud, liars, count = evidence.surveyed.of(kept), this.settings.liars, int(kept.sum())
    left = max(liars(this.population) - int(draft.held.sum()), 0)
    if draft.held.any() and not isinstance(aggregator.epsilon, str) and left < liars(count):
        aggregator = replace(aggregator, epsilon=left / count)
        # Beside so small an ε honest skew would raise the alarm. The proof raises it among all.
        cloud = replace(cloud, may_raise_epsilon=False)
    judged = cloud if evidence.shares is None else at_equal_size(cloud, evidence.shares[kept])
    solution = filtered(aggregator, judged, evidence.vouched[kept])

    weighting, samples = solution.weighting, draft.samples.copy()
    samples[np.repeat(kept, evidence.surveyed.cloud.sizes)] = weighting.samples
    problem = weighting.problem
    if judged is not cloud:
        problem = replace(problem, cloud=replace(cloud, trusted=problem.cloud.trusted))
    draft = replace(draft, problem=problem, is_filtered=kept, solution=solution, samples=samples)
    notes = (*draft.notes, *solution.notes)
    return replace(draft, weights=draft.for_all(weighting.clients), notes=notes)


def believe_counts(evidence: Evidence, draft: Draft) -> Draft:
    """With `examples_cap`, multiply the weights by the counts, as far as each node is trusted."""
    if (shares := evidence.shares) is None or not np.ptp(shares):
        return draft
    belief = np.interp(draft.weights * draft.problem.live.sum(), _BELIEVED, (0, 1))
    believed = shares * np.maximum(shares, 1) ** np.where(evidence.vouched, 0, belief - 1)
    return replace(draft.deliberately(draft.weights * believed), fair=shares / shares.sum())


def floor_vouched(evidence: Evidence, draft: Draft) -> Draft:
    """Give each vouched node its fair share, and its part of what the doubted nodes lost."""
    return draft.deliberately(with_floors(draft.weights, _floors(evidence, draft)))


def _floors(evidence: Evidence, draft: Draft) -> Vector:
    live = draft.for_all(draft.problem.live)
    fair = draft.fair * live / (draft.fair @ live)
    sound = np.where(evidence.vouched, fair, np.minimum(2 * draft.weights, fair))
    return np.asarray(evidence.vouched * fair / sound.sum())


def pull_to_trusted(evidence: Evidence, draft: Draft) -> Draft:
    """Move the weights toward the mean of the server's own samples, if it has any."""
    rows = draft.is_filtered
    fair, floors = draft.fair[rows], _floors(evidence, draft)[rows]
    pulled = pulled_weights(draft.weighting(evidence), fair, floors)
    return draft.deliberately(draft.for_all(pulled))


def guard_backdoors(evidence: Evidence, draft: Draft) -> Draft:
    """With `backdoor_guard`, drop the replies that move in a direction of their own."""
    settings, rows = evidence.round.settings, draft.is_filtered
    if not settings.backdoor_guard:
        return draft
    habits = column(evidence.records, "novelty")[rows] * settings.remembers
    is_novel = novel_replies(draft.weighting(evidence), evidence.vouched[rows], habits)
    novel = draft.for_all(is_novel, np.nan)
    return replace(draft.deliberately(np.where(novel == 1, 0, draft.weights)), novel=novel)


def shorten(evidence: Evidence, draft: Draft) -> Draft:
    """Where attackers may be most of a sample, take only part of a crowd of long steps."""
    this = evidence.round
    lengths = _lengths(evidence, this.settings.examples_cap or 1)
    is_crowd = (lengths[~draft.held] > _LONG).sum() > this.settings.liars(len(lengths))
    if this.has_honest_majority or not is_crowd:
        return draft
    return _shortened(evidence, draft, (_LONG / np.maximum(lengths, _LONG)) ** 2)


def _shortened(evidence: Evidence, draft: Draft, shares: Vector) -> Draft:
    taken = draft.weights * shares
    if np.array_equal(taken, draft.weights):
        return draft
    if halved := evidence.among(taken < draft.weights / 2):  # Less is too common to mention.
        draft = draft.changed(f"shortened the updates of {evidence.round.listed(halved)}")
    return draft.taking(taken)


def by_examples(evidence: Evidence, draft: Draft) -> Draft:
    """FedAvg's weights, or equal ones where the noise for privacy assumes them."""
    is_equal = evidence.round.inbox.equal_weights or not evidence.counts.any()
    fair = draft.fair if is_equal else evidence.counts / evidence.counts.sum()
    return replace(draft, weights=fair, fair=fair, is_deliberate=True)


def cap_counts(evidence: Evidence, draft: Draft) -> Draft:
    """With `examples_cap`, weigh by the counts as far as they are believed."""
    if evidence.shares is None:
        return draft
    fair = evidence.shares / evidence.shares.sum()
    return replace(draft, weights=fair, fair=fair)
