"""The state after a round, and the advice that follows from it. The old state stays as it is."""

import copy
from dataclasses import replace
from itertools import islice

import numpy as np

from fedrobust.defence import structure
from fedrobust.defence.context import Round
from fedrobust.defence.draft import Draft
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.screen import Agreed
from fedrobust.defence.sizes import claims_more
from fedrobust.defence.state import RECENT, NodeState, State
from fedrobust.defence.vote import after_vote
from fedrobust.reporting.conduct import Change, findings, former_ids, is_shut_out, judge
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.screening.npy import Model

_MOST_GONE = 1000  # records kept beyond the nodes that could be sampled
_HABIT = 0.2  # how much of a node's novelty one round replaces
_TURNED_DOWN = 0.8  # of the most gain that the others had: noise in a converged run stays above it
_MOST_SAID = 16  # pieces of advice of one kind in a run, so that a crowd cannot flood the log


def learn(
    this: Round,
    report: RoundReport,
    agreed: Agreed | None,
    evidence: Evidence | None,
    draft: Draft | None,
    model: Model | None,
) -> tuple[RoundReport, State, list[Change]]:
    """The report with any new advice, the new state, and the verdicts that changed.

    The last arguments are None from where the round was skipped.
    """
    nodes, inbox = dict(this.state.nodes), this.inbox
    asked = (*inbox.replies, *inbox.rejected, *inbox.silent, *this.names)
    for node in nodes.keys() & {*asked, *former_ids(nodes, this.names).values()}:
        nodes[node] = copy.copy(nodes[node])
    changes = judge(nodes, report, NodeState, this.saved_rounds)
    state = replace(this.state, nodes=nodes, votes=agreed.votes if agreed else {})
    advice = dict(inbox.advice)
    if evidence is not None:
        state = _with_steps(state, evidence, draft)
    if agreed is not None and model is not None:
        constants, counters = structure.constant_layers(model, this.current, state.counters)
        constants += evidence.replies.layout.masks if evidence else []
        state = replace(
            state, outline=sorted(agreed.outline), constants=constants, counters=counters
        )
    if evidence is not None and draft is not None:
        state = replace(state, variances=dict(draft.variances))
        state = state if draft.vote is None else after_vote(state, draft.vote)
        advice |= {**draft.advice, **_advice(nodes, evidence)}
    _forget_oldest(nodes, len(nodes) - this.population - _MOST_GONE)

    said, notes = list(state.said), list(report.notes)
    for topic, sentence in advice.items():
        kind = topic.split()[0]
        if topic not in said and sum(each.split()[0] == kind for each in said) < _MOST_SAID:
            said.append(topic)
            notes.append(sentence)
    return replace(report, notes=tuple(notes)), replace(state, said=said), changes


def _with_steps(state: State, evidence: Evidence, draft: Draft | None) -> State:
    """Keep what later rounds need of each update."""
    probe, ruler, record, nodes = evidence.probe, evidence.ruler, evidence.record, state.nodes
    layers = dict(evidence.replies.layout.measured)
    has_new_layers, rounds = state.layers != layers, state.rounds + 1
    has_new_probe = has_new_layers or (probe is not None and probe.is_new)
    for node, each in nodes.items() if has_new_probe or not rounds % RECENT else ():
        if has_new_layers or rounds - each.stepped > RECENT:
            each = nodes[node] = replace(each, distances=None)
        if has_new_probe:
            nodes[node] = replace(each, step=None, older_step=None, sent=None)
    state = replace(
        state, layers=layers, rounds=rounds, entries=[] if has_new_layers else state.entries
    )

    novel = None if draft is None else (draft.shown or draft).novel
    for row in np.flatnonzero(~evidence.is_idle).tolist():
        each = nodes.setdefault(evidence.nodes[row], NodeState())
        each.stepped, each.distances = rounds, evidence.distances[row].copy()
        if probe is not None and record is not None:
            if record.is_sound[row] or each.sums is None:
                each.sound = evidence.round.number - 1
            each.older_step, each.step = each.step, probe.steps[row].copy()
            each.sent, each.sums = probe.sent, record.sums[row].copy()
        if novel is not None and not np.isnan(novel[row]):
            each.novelty += _HABIT * (float(novel[row]) - each.novelty)
    if probe is None or ruler is None or record is None:
        return state
    state = replace(state, origin=ruler.origin, peak=record.peak)
    return replace(state, seed=probe.seed, entries=probe.entries, sent=probe.models)


def _forget_oldest(nodes: dict[NodeId, NodeState], excess: int) -> None:
    if excess > 0:  # Suspects are the last to go.
        oldest = islice(nodes, excess + _MOST_GONE // 2)
        for node in sorted(oldest, key=lambda node: nodes[node].verdict == "suspect")[:excess]:
            del nodes[node]


def _advice(nodes: dict[NodeId, NodeState], evidence: Evidence) -> dict[str, str]:
    """By topic: on nodes that train in vain, and on vouched nodes that seem to do harm."""
    this, record, advice = evidence.round, evidence.record, {}
    if record is None:
        return {}
    trains = record.trains & ~claims_more(evidence.counts) & this.settings.assumes_attackers
    for node in (node for node in evidence.among(trains) if is_shut_out(nodes[node])):
        advice[f"shut out {node}"] = (
            f"{this.listed([node])} trains, but lies so far from the others that it keeps getting "
            "little weight. Check its labels and its inputs. If they are right and its data is "
            'rare, add it to vouched; if you trust all your nodes, set mode="lenient"'
        )
    others = record.gains[~evidence.vouched & np.isfinite(record.gains)]
    for node in evidence.among(evidence.vouched):
        if doubt := _doubt(nodes[node], float(np.median(others)) if len(others) else 0.0):
            advice[f"vouched {node} {doubt}"] = (
                f"{this.listed([node])} is vouched for, but {doubt}: check that site again"
            )
    return advice


def _doubt(vouched: NodeState, others_gain: float) -> str | None:
    vouched.others_gain = max(vouched.others_gain, others_gain)
    if vouched.others_gain > 0 and others_gain < _TURNED_DOWN * vouched.others_gain:
        return "the model has since been getting worse for the other nodes"
    return f"has the finding {found[0]}" if (found := findings(vouched)) else None
