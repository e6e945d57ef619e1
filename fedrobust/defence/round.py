"""One training round: screen, measure, the stages of the mode, and learn."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fedrobust.defence import finish, weighing
from fedrobust.defence.context import Round
from fedrobust.defence.draft import Draft, Stage
from fedrobust.defence.evidence import Evidence, measure
from fedrobust.defence.learning import learn
from fedrobust.defence.observations import observe
from fedrobust.defence.screen import Screened, agree, screen
from fedrobust.defence.state import State
from fedrobust.defence.vote import mention_sizes, vote
from fedrobust.estimation.arrays import Vector
from fedrobust.reporting.conduct import Change
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.reporting.text import quote
from fedrobust.screening import buffers
from fedrobust.screening.inbox import RoundSkipped
from fedrobust.screening.npy import Model
from fedrobust.screening.settings import Mode
from fedrobust.screening.tally import Tally, own_metrics, tally

_WEIGH: tuple[Stage, ...] = (
    weighing.await_usual_step,
    weighing.hold_back,
    weighing.filter_replies,
    weighing.believe_counts,
    weighing.floor_vouched,
    weighing.pull_to_trusted,
    weighing.guard_backdoors,
    weighing.shorten,
    finish.prove,
)


def _rehearse(evidence: Evidence, draft: Draft) -> Draft:
    """Find the weights that "strict" would give, for the report alone."""
    with suppress(RoundSkipped):
        shown = run_stages(_WEIGH, evidence, draft)
        notes, epsilon = shown.notes, shown.suggested_epsilon
        return replace(draft, shown=shown, notes=notes, suggested_epsilon=epsilon)
    return draft


STAGES: dict[Mode, tuple[Stage, ...]] = {
    "vote": (*_WEIGH, finish.keep_frozen, finish.average, vote),
    "strict": (*_WEIGH, finish.keep_frozen, finish.average, mention_sizes),
    "lenient": (
        weighing.by_examples,
        weighing.cap_counts,
        weighing.hold_back_faults,
        finish.prove,
        finish.average_counters_too,
    ),
    "observe": (_rehearse, weighing.by_examples, finish.prove, finish.average_plainly),
}

_IDENTICAL = (
    "all replies are identical, so no attacker can be found among them. Secure aggregation does "
    "this, since it averages before the strategy sees anything; so do clients that do not train"
)
_TOO_FEW = "with fewer than three nodes, none can be told from an attacker"


@dataclass(frozen=True)
class Aggregate:
    """A round's new model.

    `variances` names the layers that must not turn negative. `statistics` names those that
    clients measure or copy instead of training, which a server optimiser must leave alone.
    """

    model: Model
    tally: Tally
    variances: list[str] = field(default_factory=list)
    statistics: frozenset[str] = frozenset()


def run_stages(stages: Sequence[Stage], evidence: Evidence, draft: Draft) -> Draft:
    """Hand a draft through these stages."""
    for stage in stages:
        draft = stage(evidence, draft)
    return draft


@np.errstate(all="ignore")  # Hostile values overflow to infinity, which is as good a size as any.
def run_round(this: Round) -> tuple[Aggregate | None, RoundReport, State, list[Change]]:
    """The new model or None to keep the old one, the report, the new state and changed verdicts.

    No reply makes this raise. A round that is skipped half way still teaches what it has found.
    """
    agreed = evidence = draft = aggregate = None
    found: dict[str, Any] = {}
    try:
        agreed = agree(this)
        replies = screen(this, agreed)
        if replies.layout.measured:
            evidence = measure(this, replies)
            found = observe(evidence)
            draft = run_stages(STAGES[this.settings.mode], evidence, Draft.equal(evidence))
            found |= _figures(evidence, draft)
            aggregate = _aggregate(evidence, draft)
        else:
            aggregate = _without_floats(this, replies)
            found = {"weights": dict.fromkeys(this.inbox.replies, 1 / len(this.inbox.replies))}
        found["metrics"] = aggregate.tally.metrics
        found["node_metrics"] = own_metrics(this.inbox, replies.schema)
    except RoundSkipped as reason:
        found["skipped"] = str(reason)
    except (np.linalg.LinAlgError, ArithmeticError, MemoryError) as error:
        found["skipped"] = f"the aggregator failed with {quote(repr(error), 200)}"

    inbox = this.inbox
    found["observations"] = found.get("observations", {}) | inbox.signs
    found["memory"] = (*(agreed.changes if agreed else ()), *found.get("memory", ()))
    report = RoundReport(
        this.number,
        rejected=inbox.rejected,
        failures=inbox.failures,
        silent=tuple(inbox.silent),
        notes=(*inbox.notes, *(draft.notes if draft else ())),
        vouched=tuple(sorted(this.vouched, key=str)),
        excluded=tuple(sorted(this.excluded, key=str)),
        mode=this.settings.mode,
        names=this.names,
        **found,
    )
    model = None if aggregate is None else aggregate.model
    return aggregate, *learn(this, report, agreed, evidence, draft, model)


def _figures(evidence: Evidence, draft: Draft) -> dict[str, Any]:
    """The fields of the report that the stages have settled."""
    assert draft.proof is not None and draft.certificate is not None
    shown, certificate, undefended = draft.shown or draft, draft.certificate, None
    weights, solution = shown.weights, shown.solution
    if len(weights) < 3:  # A ratio of 0 would be true, since no attacker is allowed for.
        certificate = replace(certificate, ratio=math.inf)
        undefended = _TOO_FEW if evidence.round.population < 3 else None
    if _are_identical(evidence):  # Any weights give the same mean, so none should accuse a node.
        weights, undefended = np.full(len(weights), 1 / len(weights)), _IDENTICAL
    return {
        "weights": dict(zip(evidence.nodes, weights.tolist(), strict=True)),
        "distrusted": tuple(evidence.among(weights < shown.fair / 2)),
        "certificate": certificate,
        "epsilon": draft.proof.weighting.problem.epsilon,
        "alpha": solution and solution.alpha,
        "solver": solution and solution.solver,
        "verified": solution and solution.verified,
        "suggested_epsilon": draft.suggested_epsilon,
        "mended": {key: count for key, count in draft.lifted.items() if count},
        "memory": (*_held_back(evidence, draft), *dict.fromkeys(draft.changes)),
        "vote": draft.vote,
        "undefended": undefended,
    }


def _held_back(evidence: Evidence, draft: Draft) -> list[str]:
    sentences = {
        "ignored the updates of {}, because of earlier ones": draft.held & evidence.doubted,
        "ignored the updates of {}: they are far longer than the others'": (
            draft.held & ~evidence.doubted
        ),
        "the proof gave some weight back to {}": draft.held & (draft.weights > 0),
    }
    listed = evidence.round.listed
    return [
        text.format(listed(evidence.among(who))) for text, who in sentences.items() if who.any()
    ]


def _are_identical(evidence: Evidence) -> bool:
    """Stops at the first difference, and so costs next to nothing in an ordinary round."""
    first, *others = (evidence.replies.batches[node] for node in evidence.round.inbox.replies)
    return bool(others) and all(
        np.array_equal(layer, first[key]) for other in others for key, layer in other.items()
    )


def _aggregate(evidence: Evidence, draft: Draft) -> Aggregate:
    assert draft.model is not None
    this, replies = evidence.round, evidence.replies
    metrics = _tally(this, replies, evidence.among(~draft.held), draft.step * draft.weights)
    statistics = buffers.statistics(draft.model, this.current).union(replies.layout.masks)
    return Aggregate(draft.model, metrics, list(draft.lifted), statistics)


def _without_floats(this: Round, replies: Screened) -> Aggregate:
    """With nothing to measure there are no stages, and only the median is safe."""
    inbox, layout = this.inbox, replies.layout
    batches = [replies.batches[node] for node in inbox.replies]
    weights: Vector = np.ones(len(batches))
    if this.settings.assumes_attackers:
        inbox.notes.append("the model has no float layers, so each entry is the clients' median")
        model, _ = buffers.assemble(layout, np.empty(0), batches, this.current, 0)
    else:
        counts = replies.schema.counts(list(inbox.replies.values()))
        weights = counts if counts.any() and not inbox.equal_weights else weights
        model = buffers.assemble_plainly(layout, np.empty(0), batches, weights / weights.sum())
    metrics = _tally(this, replies, list(inbox.replies), weights / weights.sum())
    return Aggregate(model, metrics, [], frozenset(model))


def _tally(this: Round, replies: Screened, counted: list[NodeId], weights: Vector) -> Tally:
    inbox, suspects = this.inbox, this.state.suspects()
    metrics = tally(inbox, counted, replies.schema, this.settings, this.vouched, suspects)
    return replace(metrics, weights=dict(zip(inbox.replies, weights.tolist(), strict=True)))
