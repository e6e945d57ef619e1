"""One training round, stage by stage."""

from dataclasses import dataclass, field, replace

import numpy as np

from fedrobust.defence import learning
from fedrobust.defence.context import Round
from fedrobust.defence.evidence import Evidence, measure
from fedrobust.defence.finish import Outcome, assemble, finish, prove
from fedrobust.defence.policy import advise
from fedrobust.defence.screen import Screened, screen
from fedrobust.defence.state import NodeState
from fedrobust.defence.weighing import Weights, adjust, by_examples, filter_replies, shorten
from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.reporting.conduct import Change, judge
from fedrobust.reporting.report import RoundReport
from fedrobust.reporting.text import quote
from fedrobust.screening import buffers
from fedrobust.screening.inbox import RoundSkipped
from fedrobust.screening.layout import Batch
from fedrobust.screening.npy import Model
from fedrobust.screening.tally import Tally, own_metrics, tally

_IDENTICAL = (
    "all replies are identical, so no attacker can be found among them. Secure aggregation does "
    "this, since it averages before the strategy sees anything; so do clients that do not train"
)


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


@dataclass
class _Progress:
    """How far a round has come. One that is skipped half way still teaches something."""

    replies: Screened | None = None
    evidence: Evidence | None = None
    weights: Weights | None = None
    outcome: Outcome | None = None


def _stages(this: Round, done: _Progress) -> Aggregate:
    mode = this.settings.mode
    replies = done.replies = screen(this)
    if not replies.layout.measured:
        return _without_floats(this, replies, done)
    evidence = done.evidence = measure(this, replies)
    advice = advise(this, evidence)
    if mode == "lenient":
        weights = by_examples(this, evidence, advice)
    else:
        weights = adjust(this, evidence, advice, filter_replies(this, evidence, advice))
    weights = done.weights = shorten(this, evidence, advice, weights)
    proof = prove(this, evidence, advice, weights)
    _report_weights(this, replies, evidence, proof.weighting.clients, weights.fair)
    if mode == "observe":
        advice = replace(advice, out=np.zeros_like(advice.out))
        weights = by_examples(this, evidence, None)
        proof = prove(this, evidence, advice, weights)
    outcome = done.outcome = finish(this, replies, evidence, advice, proof, weights.fraction)
    return _aggregate(this, replies, outcome, ~advice.out)


@np.errstate(all="ignore")  # Hostile values overflow to infinity, which is as good a size as any.
def run_round(this: Round) -> tuple[Aggregate | None, RoundReport, list[Change]]:
    """The new model, or None to keep the old one, with the report and the verdicts that changed.

    No reply makes this raise.
    """
    aggregate, done = None, _Progress()
    try:
        aggregate = _stages(this, done)
    except RoundSkipped as reason:
        this.found["skipped"] = str(reason)
    except (np.linalg.LinAlgError, ArithmeticError, MemoryError) as error:
        this.found["skipped"] = f"the aggregator failed with {quote(repr(error), 200)}"
    if aggregate is None:
        this.found.update(weights={}, distrusted=(), certificate=None)
    return aggregate, *_learn(this, done)


def _learn(this: Round, done: _Progress) -> tuple[RoundReport, list[Change]]:
    inbox, found = this.inbox, this.found
    for sign, values in inbox.signs.items():
        found["observations"] = found.get("observations", {}) | {sign: values}
    report = RoundReport(
        this.number,
        rejected=inbox.rejected,
        failures=inbox.failures,
        silent=tuple(inbox.silent),
        notes=tuple(inbox.notes),
        vouched=tuple(sorted(this.vouched, key=str)),
        excluded=tuple(sorted(this.excluded, key=str)),
        mode=this.settings.mode,
        names=this.names,
        **found,
    )
    changes = judge(this.state.nodes, report, NodeState)
    if done.replies and done.evidence:
        novel = done.weights.novel if done.weights else None
        learning.learn_steps(this, done.replies, done.evidence, novel)
    if done.replies and done.outcome:
        learning.learn_structure(this, done.replies, done.outcome)
    advice = learning.new_advice(this, done.evidence) if done.evidence and done.outcome else []
    learning.forget(this)
    return replace(report, notes=(*report.notes, *advice)), changes


def _report_weights(
    this: Round, replies: Screened, evidence: Evidence, weights: Vector, fair: Vector
) -> None:
    if _are_identical([replies.batches[node] for node in this.inbox.replies]):
        this.inbox.notes.append(_IDENTICAL)
        weights = fair  # Any weights give the same mean, so none should accuse a node.
    this.found["weights"] = dict(zip(evidence.nodes, weights.tolist(), strict=True))
    this.found["distrusted"] = tuple(evidence.among(weights < fair / 2))


def _are_identical(batches: list[Batch]) -> bool:
    """Stops at the first difference, and so costs next to nothing in an ordinary round."""
    first, *others = batches
    return bool(others) and all(
        np.array_equal(layer, first[key]) for other in others for key, layer in other.items()
    )


def _without_floats(this: Round, replies: Screened, done: _Progress) -> Aggregate:
    inbox = this.inbox
    weights: Vector = np.ones(len(inbox.replies))
    if this.settings.mode != "observe":
        inbox.notes.append("the model has no float layers, so each entry is the clients' median")
    elif (counts := replies.schema.counts(list(inbox.replies.values()))).any():
        weights = counts
    this.found["weights"] = dict.fromkeys(inbox.replies, 1 / len(weights))
    kept = np.ones(len(weights), bool)
    done.outcome = assemble(this, replies, np.empty(0), weights / weights.sum(), kept)
    return _aggregate(this, replies, done.outcome, kept)


def _aggregate(this: Round, replies: Screened, outcome: Outcome, kept: Mask) -> Aggregate:
    inbox, lifted = this.inbox, outcome.lifted
    counted = [node for node, is_kept in zip(inbox.replies, kept, strict=True) if is_kept]
    suspects = this.state.suspects()
    metrics = tally(inbox, counted, replies.schema, this.settings, this.vouched, suspects)
    this.found.update(
        mended={key: count for key, count in lifted.items() if count},
        metrics=metrics.robust,
        node_metrics=own_metrics(inbox, replies.schema),
    )
    statistics = buffers.statistics(outcome.model, this.current).union(replies.layout.masks)
    metrics = replace(
        metrics, weights=dict(zip(inbox.replies, outcome.weights.tolist(), strict=True))
    )
    return Aggregate(outcome.model, metrics, list(lifted), statistics)
