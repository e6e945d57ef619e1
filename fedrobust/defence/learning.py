"""The stage "learn": the only one that writes the state, and the advice that follows from it."""

from itertools import islice

import numpy as np

from fedrobust.defence import structure
from fedrobust.defence.context import Round
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.finish import Outcome
from fedrobust.defence.screen import Screened
from fedrobust.defence.sizes import LARGE
from fedrobust.defence.state import RECENT, NodeState, State
from fedrobust.estimation.arrays import Vector
from fedrobust.reporting.conduct import findings, is_shut_out
from fedrobust.screening.counts import advice_on_shares

_MOST_GONE = 1000  # records kept beyond the nodes that could be sampled
_HABIT = 0.2  # how much of a node's novelty one round replaces
_TURNED_DOWN = 0.8  # of the most gain that the others had: noise in a converged run stays above it
_MOST_SAID = 16  # pieces of advice in a run, so that a crowd of nodes cannot flood the log


def learn_steps(
    this: Round,
    replies: Screened,
    evidence: Evidence,
    novel: Vector | None,
) -> None:
    """Keep what later rounds need of each reply. Call it once the round has been judged."""
    state, probe, ruler, record = this.state, evidence.probe, evidence.ruler, evidence.record
    has_new_layers = state.layers != replies.layout.measured
    state.layers, state.rounds = dict(replies.layout.measured), state.rounds + 1
    has_new_probe = has_new_layers or (probe is not None and probe.is_new)
    for each in state.nodes.values() if has_new_probe or not state.rounds % RECENT else ():
        if has_new_layers or state.rounds - each.stepped > RECENT:
            each.distances = None
        if has_new_probe:
            each.step = each.older_step = each.sent = None
    state.entries = [] if has_new_layers else state.entries

    if probe is not None and ruler is not None:
        state.seed, state.entries, state.origin = probe.seed, probe.entries, ruler.origin
        state.sent = probe.sent
    for row in np.flatnonzero(~evidence.is_idle).tolist():
        each = state.nodes.setdefault(evidence.nodes[row], evidence.records[row])
        each.stepped, each.distances = state.rounds, evidence.distances[row].copy()
        if probe is not None and ruler is not None and record is not None:
            if record.is_sound[row] or each.sums is None:
                each.sound = this.number - 1  # This step may yet turn out to be the first bad one.
            each.older_step, each.step = each.step, probe.steps[row].copy()
            each.sent, each.sums = probe.sent, record.sums[row].copy()
            if evidence.sizes[row] < LARGE:
                length = float(evidence.sizes[row] * ruler.usual)
                each.ordinary = min(each.ordinary or length, length)
        if novel is not None and not np.isnan(novel[row]):
            each.novelty += _HABIT * (float(novel[row]) - each.novelty)


def learn_structure(this: Round, replies: Screened, outcome: Outcome) -> None:
    """Note the model that a round accepted."""
    state = this.state
    state.outline, state.variances = sorted(replies.outline), outcome.references
    constants, state.counters = structure.constant_layers(
        outcome.model, this.current, state.counters
    )
    state.constants = [*constants, *replies.layout.masks]


def forget(this: Round) -> None:
    """Close the votes that the round did not raise, and bound the records of nodes long gone."""
    nodes, this.state.votes = this.state.nodes, this.votes
    excess = len(nodes) - this.population - _MOST_GONE
    if excess > 0:  # Suspects are the last to go.
        oldest = islice(nodes, excess + _MOST_GONE // 2)
        for node in sorted(oldest, key=lambda node: nodes[node].verdict == "suspect")[:excess]:
            del nodes[node]


def new_advice(this: Round, evidence: Evidence) -> list[str]:
    """What the operator should now be told, and has not been."""
    state, settings, record = this.state, this.settings, evidence.record
    said: list[str | None] = []
    if settings.examples_cap is None and settings.mode in ("vote", "strict"):
        said.append(_once(state, "shares", advice_on_shares(evidence.counts)))
    if record is None:
        return [each for each in said if each]
    for node in evidence.among(record.trains) if settings.mode in ("vote", "strict") else ():
        if is_shut_out(state.nodes[node]):
            advice = (
                f"{this.listed([node])} trains, but lies so far from the others that it keeps "
                "getting little weight. If its data is rare and its labels are right, add it to "
                'vouched; if you know all your nodes, set mode="lenient"'
            )
            said.append(_once(state, f"shut out {node}", advice))
    others = record.gains[~evidence.vouched & np.isfinite(record.gains)]
    for node in evidence.among(evidence.vouched):
        doubt = _doubt(state.nodes[node], float(np.median(others)) if len(others) else 0.0)
        advice = f"{this.listed([node])} is vouched for, but {doubt}: check that site again"
        said.append(_once(state, f"vouched {node} {doubt}", doubt and advice))
    return [each for each in said if each]


def _doubt(vouched: NodeState, others_gain: float) -> str | None:
    vouched.others_gain = max(vouched.others_gain, others_gain)
    if vouched.others_gain > 0 and others_gain < _TURNED_DOWN * vouched.others_gain:
        return "the model has since been getting worse for the other nodes"
    return f"has the finding {found[0]}" if (found := findings(vouched)) else None


def _once(state: State, topic: str, advice: str | None) -> str | None:
    is_crowded = sum(each.split()[0] == topic.split()[0] for each in state.said) >= _MOST_SAID
    if not advice or topic in state.said or is_crowded:
        return None
    state.said.append(topic)
    return advice
