"""The stages that prove the weights, take the second pass, and certify the model that results.

The proof outranks memory. If most of a round's replies are surely honest, weights that the nodes'
records have moved are moved back until they are proved against all replies, as if the records
were all wrong.
"""

import math
from dataclasses import replace

import numpy as np

from fedrobust.defence import structure
from fedrobust.defence.draft import Draft
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.sizes import MODEL, claims_more
from fedrobust.estimation.alarm import Alarm, raise_alarm
from fedrobust.estimation.arrays import Mask, Vector, split
from fedrobust.estimation.budget import least_ratio, most_corrupt
from fedrobust.estimation.plan import Plan
from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.sos.proof import PROVEN_RATIO, Proof, made_safe, proof_as_is
from fedrobust.reporting.text import quote, some
from fedrobust.screening import buffers
from fedrobust.screening.npy import Layer

# In ρ, the least ratio that any rule can promise. Memory may take the weights to the second, which
# leaves room under the first for keeping frozen layers.
_MOST_RATIO, _MOST_FOR_WEIGHTS = 3.0, 2.8


def prove(evidence: Evidence, draft: Draft) -> Draft:
    """Bound the weights' ratio against all usable replies, and move them if it is too large."""
    this, solution, count = evidence.round, draft.solution, len(evidence.nodes)
    attackers = this.attackers
    if solution is not None and solution.plan.epsilon is None:  # what "auto" chose, and those held
        attackers = min(count - draft.problem.honest, most_corrupt(0.5, count))
    weighting, alarm = _among_all(evidence, draft, attackers)
    problem, cloud = weighting.problem, evidence.surveyed.cloud
    is_filters = solution is not None and np.array_equal(draft.weights, solution.weighting.clients)

    if weighting.rows[~cloud.in_range].any() or problem.live.sum() < problem.honest:
        proof = Proof(weighting, math.inf, 0.0)
    elif solution is not None and is_filters:
        is_sdps = problem is solution.weighting.problem
        proof = solution.proof if solution.proof and is_sdps else made_safe(weighting)
    elif draft.is_deliberate or not (this.has_honest_majority and problem.attackers):
        proof = proof_as_is(weighting)
    else:
        most = _MOST_FOR_WEIGHTS * least_ratio(attackers, count) / problem.best_ratio
        proof = made_safe(weighting, max(most, PROVEN_RATIO))

    draft = replace(draft, proof=proof, weights=proof.weighting.clients)
    if alarm is None:
        return draft
    # Large sites stand apart by their size, and a higher ε would only cost them more weight.
    if (alarm.apart & ~claims_more(evidence.counts)).sum() <= most_corrupt(alarm.given, count):
        return draft
    notes = dict.fromkeys((*draft.notes, alarm.note(problem.epsilon)))
    return replace(draft, notes=tuple(notes), suggested_epsilon=alarm.epsilon)


def _among_all(evidence: Evidence, draft: Draft, attackers: int) -> tuple[Weighting, Alarm | None]:
    """The weights in a problem that has every usable reply, and at least so many attackers."""
    cloud, solution, count = evidence.surveyed.cloud, draft.solution, len(evidence.nodes)
    given = evidence.surveyed.aggregator.epsilon
    is_given = not isinstance(given, str) and most_corrupt(given, count) == attackers
    epsilon = float(given) if is_given else attackers / count

    def weighting_in(problem: Problem) -> Weighting:
        return Weighting(problem.covering_the_dropped(), draft.weights, draft.samples).completed()

    if solution is not None and draft.is_filtered.all():
        if draft.problem is solution.weighting.problem and draft.problem.attackers >= attackers:
            return weighting_in(draft.problem), solution.alarm
        widened = Problem.of(cloud, max(epsilon, draft.problem.epsilon), draft.problem.alpha)
        return weighting_in(widened), solution.alarm
    weighting = weighting_in(Problem.of(cloud, epsilon, draft.problem.alpha))
    # By the user's ε, and not by the lower one with which the filter may have run.
    plan = Plan.of(evidence.surveyed.aggregator, cloud.source.smallest_batch)
    if alarm := solution and raise_alarm(weighting, plan):
        raised = Problem.of(cloud, max(epsilon, alarm.epsilon), draft.problem.alpha)
        return weighting_in(raised), alarm
    return weighting, None


def average(evidence: Evidence, draft: Draft) -> Draft:
    """Make the model. Counters take the median, and variances have a floor."""
    return _model_of(evidence, draft, None)


def average_counters_too(evidence: Evidence, draft: Draft) -> Draft:
    """The same, but even a counter or a flag is a weighted mean, as in FedAvg."""
    return _model_of(evidence, draft, draft.weights)


def average_plainly(evidence: Evidence, draft: Draft) -> Draft:
    """Make the model as FedAvg does."""
    assert draft.proof is not None
    replies, weighting = evidence.replies, draft.proof.weighting
    batches = [replies.batches[node] for node in evidence.round.inbox.replies]
    mean = evidence.surveyed.mean(weighting)
    model = buffers.assemble_plainly(replies.layout, mean, batches, draft.weights)
    return replace(draft, model=model, certificate=weighting.certificate(draft.proof.ratio))


def keep_frozen(evidence: Evidence, draft: Draft) -> Draft:
    """Mark the layers that the weights would move, though all who moved them may be attackers."""
    movers = _movers(evidence)
    is_frozen = movers.sum(axis=0) <= evidence.round.attackers
    is_frozen &= ~movers[evidence.vouched].any(axis=0) & movers[draft.weights > 0].any(axis=0)
    return replace(draft, frozen=tuple(np.flatnonzero(is_frozen).tolist()))


def _movers(evidence: Evidence) -> Mask:
    """Which node moved which layer, of shape (nodes, layers)."""
    return evidence.distances[:, MODEL if evidence.ruler is None else evidence.ruler.origin] > 0


def _model_of(evidence: Evidence, draft: Draft, counter_weights: Vector | None) -> Draft:
    """Take the weighted mean, and count every later change to it in the certificate."""
    assert draft.proof is not None
    proof, cloud = draft.proof, evidence.surveyed.cloud
    keys, mean = list(evidence.replies.layout.measured), evidence.surveyed.mean(proof.weighting)
    layers = split(mean, np.array(cloud.source.table.widths))  # views, which write to `mean`
    starts = _starts(evidence, layers)
    moved = np.zeros(len(keys))  # how far each layer is taken from the weighted mean

    def draw_back(layer: int, kept: float) -> None:
        step = layers[layer] - starts[layer]
        moved[layer] += (1 - kept) * _norm(step)
        layers[layer][:] = starts[layer] + kept * step if kept else starts[layer]

    ratio = proof.ratio
    if frozen := list(draft.frozen):
        steps = np.array([_norm(layers[layer] - starts[layer]) for layer in frozen])
        if (if_kept := _ratio_if_kept(evidence, proof, frozen, steps)) is not None:
            names = some(quote(keys[layer]) for layer in frozen)
            draft, ratio = draft.changed(f"kept layers that too few nodes moved: {names}"), if_kept
            for layer in frozen:
                draw_back(layer, 0.0)
    if draft.step < 1:
        for layer in range(len(keys)):
            draw_back(layer, draft.step)
        ratio = proof.ratio_if_moved(_norm(moved * cloud.point_scales))

    draft = _assembled(evidence, draft, mean, counter_weights)
    assert draft.model is not None
    raised = np.zeros(len(keys))
    for key in (key for key, count in draft.lifted.items() if count):
        raised[keys.index(key)] = _norm(draft.model[key].ravel() - layers[keys.index(key)])
    ratio = replace(proof, ratio=ratio).ratio_if_moved(_norm(raised * cloud.point_scales))
    return replace(draft, certificate=proof.weighting.certificate(ratio, _norm(moved + raised)))


def _starts(evidence: Evidence, layers: list[Vector]) -> list[Layer]:
    """Where each layer's step starts. A further record may hold values, or their changes."""
    origin = MODEL if evidence.ruler is None else evidence.ruler.origin
    starts = [each.ravel() for each in evidence.surveyed.origins[origin]]
    further = evidence.round.further
    for layer, key in enumerate(evidence.replies.layout.measured):
        if key in further and (last := further[key].ravel()).size == layers[layer].size:
            is_value = _norm(layers[layer] - last) < _norm(layers[layer])
            starts[layer] = last if is_value and last.dtype.kind == "f" else starts[layer]
    return starts


def _ratio_if_kept(
    evidence: Evidence, proof: Proof, frozen: list[int], steps: Vector
) -> float | None:
    """The ratio if these layers do not take their steps. None if that would break a kept promise.

    If j of an honest set's k nodes moved some layers, the set's mean there lies within √(j/(k − j))
    spreads of where the others left them. Errors in different layers add up as squares.
    """
    cloud, problem = evidence.surveyed.cloud, proof.weighting.problem

    def odds(groups: Mask) -> float:
        counts = groups.sum(axis=0)
        is_bounded = (counts < problem.honest).all() and not cloud.has_batches
        return float((counts / (problem.honest - counts)).sum()) if is_bounded else math.inf

    movers = _movers(evidence)[:, frozen]
    least = min(odds(movers.max(axis=1)[:, None]), odds(np.unique(movers, axis=1)))
    ratio = proof.ratio_if_moved(_norm(steps * cloud.point_scales[frozen]))
    ratio = min(ratio, math.sqrt(proof.ratio**2 + least))
    best = least_ratio(max(problem.attackers, evidence.round.attackers), len(evidence.nodes))
    return ratio if ratio <= _MOST_RATIO * best or proof.ratio > _MOST_FOR_WEIGHTS * best else None


def _assembled(
    evidence: Evidence, draft: Draft, mean: Vector, counter_weights: Vector | None
) -> Draft:
    """Turn the flat mean into a model. Medians and floors go by the replies that are not held."""
    this, replies, kept = evidence.round, evidence.replies, ~draft.held
    batches = [replies.batches[node] for node in evidence.among(kept)]
    liars = this.settings.liars(len(batches))
    model, lifted = buffers.assemble(replies.layout, mean, batches, this.current, liars)
    references = {}
    variances = buffers.statistics(model, this.current) & lifted.keys()
    for key in variances if this.settings.remembers else ():
        before, sent = model[key], [batch[key] for batch in batches]
        model[key], references[key] = structure.floor_variance(this, key, before, sent)
        lifted[key] = max(lifted[key], int((model[key] > before).sum()))
    if counter_weights is not None:
        model |= buffers.mean_counters(replies.layout, batches, counter_weights[kept])
    return replace(draft, model=model, lifted=lifted, variances=references)


def _norm(values: Layer) -> float:
    # Summed in float64, without a copy: the squares of a hostile step overflow float32.
    return float(np.sqrt(np.einsum("i,i", values, values, dtype=np.float64)))
