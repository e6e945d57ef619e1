"""From a round's report to each node's verdict, its findings and the evidence for them.

A round may leave signs on a node. An incriminating sign adds points to its suspicion, and any
sign adds one to its oddness. Both fade with each round that the node takes part in, so a node that
is seldom sampled is judged like one that always is. Only reports are read here, so a history file
gives the verdicts of the live run.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import median_low
from typing import TypeVar

from fedrobust.reporting.report import NodeId, NodeSummary, RoundReport, Verdict
from fedrobust.reporting.signs import HUGE_STEP, LARGE_STEP, LOW_WEIGHT, SIGNS, points, signs_in
from fedrobust.reporting.text import counted

_FADE = 0.85  # what is left of a score after one more round
_RAISED, _CLEARED = 2.5, 1.0  # points; three full signs in a row raise a verdict
_WINDOW = 12  # rounds that the evidence covers; in as many calm ones any score falls below _CLEARED
_MISSED = 3  # requests in a row without an answer that make a node unusual


@dataclass(slots=True)
class Conduct:
    """What the reports so far say of one node."""

    # Its part in the run.
    name: str | None = None
    rounds: int = 0  # in which it replied, if only with an error
    shares: float = 0.0  # the sum of its weights, each in units of an equal share
    distrusted: int = 0
    rejected: int = 0
    silent: int = 0
    last_reason: str | None = None  # for which it was set aside
    last_fault: str | None = None  # the same, but never an error that the node reported
    gain: float | None = None  # in the usual node's
    metrics: dict[str, float] = field(default_factory=dict)

    # Its verdict, and the grounds.
    verdict: Verdict = "ok"
    answers: int = 0  # rounds in which it sent something to judge
    missed: int = 0  # requests since the last of them
    suspicion: float = 0.0
    oddness: float = 0.0
    signs: list[tuple[int, dict[str, float]]] = field(default_factory=list)  # by `answers`
    place: str | None = None  # where its last long step mostly lay, or the layer it left alone
    first_bad: int | None = None  # the round since which it has been under suspicion
    last_suspect: int | None = None  # the last round in which it was suspect


Node = TypeVar("Node", bound=Conduct)


@dataclass(frozen=True)
class Change:
    """A node whose verdict a round changed, or about which it made a new finding."""

    node: NodeId
    before: Verdict
    verdict: Verdict
    evidence: str
    has_new_finding: bool


def judge(
    nodes: dict[NodeId, Node], report: RoundReport, blank: type[Node], saved: Sequence[int] = ()
) -> list[Change]:
    """Add a round to the nodes' records, and say what it changed."""
    weights, rejected, signs = report.weights, report.rejected, signs_in(report)
    distrusted, vouched = set(report.distrusted), set(report.vouched)
    absent: dict[NodeId, float | None] = dict.fromkeys([*report.silent, *rejected])
    asked, changes = absent | weights, []
    for node, former in former_ids(nodes, report.names).items():
        nodes[node] = nodes.pop(former)
    for node, weight in asked.items():
        each = nodes[node] = nodes.pop(node) if node in nodes else blank()
        own, before = signs.get(node), each.verdict
        known = findings(each) if own else ()
        if weight is not None:
            each.rounds += 1
            each.shares += weight * len(weights)
            each.distrusted += node in distrusted
        elif node in rejected:
            each.rounds += 1
            each.last_fault = rejected[node] if own else each.last_fault
        else:
            each.silent += 1
        if weight is not None or own:
            each.place = report.places.get(node, each.place)
            _note_answer(each, own, node in vouched, report.server_round)
        else:  # It neither accuses nor clears.
            each.missed += 1
            each.verdict = "unusual" if each.missed >= _MISSED and before == "ok" else before
        is_new = bool(own) and not set(findings(each)).issubset(known)
        if is_new or each.verdict != before:
            changes.append(Change(node, before, each.verdict, evidence(each, saved), is_new))
    _note_figures(nodes, report)
    return changes


def former_ids(
    nodes: Mapping[NodeId, Conduct], names: Mapping[NodeId, str]
) -> dict[NodeId, NodeId]:
    """For each new id among a round's `names`, the absent id that was known by that name."""
    new = {name: node for node, name in names.items() if node not in nodes}
    if not new:
        return {}
    absent = ((node, each.name) for node, each in nodes.items() if node not in names)
    return {new[name]: node for node, name in absent if name is not None and name in new}


def _note_answer(
    node: Conduct, signs: dict[str, float] | None, is_vouched: bool, server_round: int
) -> None:
    node.answers, node.missed = node.answers + 1, 0
    node.suspicion *= _FADE
    node.oddness *= _FADE
    if signs:
        node.suspicion += points(signs)
        node.oddness += 1
        node.signs = [*node.signs[1 - _WINDOW :], (node.answers, signs)]
        for sign in (SIGNS[name] for name in signs if SIGNS[name].is_conclusive):
            node.suspicion = max(node.suspicion, _RAISED * sign.points)
            node.oddness = max(node.oddness, _RAISED)
    if signs and points(signs):
        node.first_bad = node.first_bad or min([server_round, *_onsets(signs)])
    elif node.suspicion < _CLEARED * _FADE:
        node.first_bad = None
    if is_vouched:
        node.suspicion = 0.0
    if node.suspicion >= (_CLEARED if node.verdict == "suspect" else _RAISED):
        node.verdict, node.last_suspect = "suspect", server_round
    else:
        is_odd = node.oddness >= (_RAISED if node.verdict == "ok" else _CLEARED)
        node.verdict = "unusual" if is_odd else "ok"


def _onsets(signs: Mapping[str, float]) -> list[int]:
    """A conclusive sign's value is the round from which its evidence runs."""
    return [int(value) for sign, value in signs.items() if SIGNS[sign].is_conclusive]


def _note_figures(nodes: Mapping[NodeId, Conduct], report: RoundReport) -> None:
    """Only for nodes that the round asked: a damaged file may name others."""
    for node in nodes.keys() & report.rejected:
        nodes[node].rejected += 1
        nodes[node].last_reason = report.rejected[node]
    for node in nodes.keys() & report.names:
        nodes[node].name = report.names[node]
    for node in nodes.keys() & report.gains:
        nodes[node].gain = report.gains[node]
    reported = report.node_metrics.items()
    for node in report.weights if reported else ():
        nodes[node].metrics = {key: each[node] for key, each in reported if node in each}


def _recent_signs(node: Conduct) -> dict[str, list[float]]:
    """The values of each sign in the node's last rounds, the gravest sign first."""
    values: dict[str, list[float]] = {}
    for answer, signs in node.signs:
        for sign, value in signs.items() if answer > node.answers - _WINDOW else ():
            values.setdefault(sign, []).append(value)

    def gravity(name: str) -> tuple[float, bool, bool, int]:
        sign, count = SIGNS[name], len(values[name])
        weight = sign.points * (_WINDOW + 1 if sign.is_conclusive else count)
        return weight, sign.is_finding, name != LOW_WEIGHT, count

    return {sign: values[sign] for sign in sorted(values, key=gravity, reverse=True)}


def findings(node: Conduct) -> tuple[str, ...]:
    """The signs that were lately seen more than once, or that need no repeating."""
    return tuple(
        sign
        for sign, values in _recent_signs(node).items()
        if SIGNS[sign].is_finding and (len(values) > 1 or SIGNS[sign].is_conclusive)
    )


def is_shut_out(node: Conduct) -> bool:
    """Whether it has lately had little weight in most rounds, though it is not suspect."""
    return node.verdict != "suspect" and 2 * len(_recent_signs(node).get(LOW_WEIGHT, ())) > _WINDOW


def evidence(node: Conduct, saved: Sequence[int] = ()) -> str:
    """The gravest recent signs and what to check, in a sentence whose subject is the node.

    `saved` lists the rounds that have a checkpoint.
    """
    rounds, recent = min(node.answers, _WINDOW), _recent_signs(node)
    gravest = list(recent)[:2]
    if gravest[1:] == [LOW_WEIGHT] or set(gravest) == {HUGE_STEP, LARGE_STEP}:
        del gravest[1]  # It goes without saying by then.
    clauses = [
        SIGNS[sign].words.format(
            value=median_low(recent[sign]),
            others=counted(int(median_low(recent[sign])), "other"),
            often=_how_often(len(recent[sign]), rounds),
            reason=node.last_fault,
            place="" if node.place is None else f", mostly in {node.place}",
            layer=node.place or "a layer",
        )
        for sign in gravest
    ]
    if node.missed:
        times = "time" if node.missed == 1 else f"{node.missed} times"
        clauses.append(f"failed or did not answer the last {times} it was asked")
    text = "; and it ".join(clauses) or f"showed nothing unusual {_how_often(None, rounds)}"
    if node.verdict == "suspect" and node.first_bad is not None:
        clean = max((each for each in saved if each < node.first_bad), default=None)
        way_back = "" if clean is None else f"; resume={clean} goes back to before it"
        text += f" (first bad round: {node.first_bad}{way_back})"
    elif node.verdict != "suspect" and node.last_suspect is not None:
        text += f", but was suspect until round {node.last_suspect}"
    return f"{text}: {SIGNS[gravest[0]].check}" if gravest and SIGNS[gravest[0]].check else text


def _how_often(count: int | None, rounds: int) -> str:
    if rounds == 1:
        return "in its only round"
    return f"in {'' if count is None else f'{count} of '}its last {rounds} rounds"


def summaries(
    nodes: Mapping[NodeId, Conduct], saved: Sequence[int] = ()
) -> dict[NodeId, NodeSummary]:
    """Each node's record, least trusted first. Nodes that never answered come last."""
    found = {
        node: NodeSummary(
            rounds=each.rounds,
            trust=each.shares / max(each.rounds, 1),
            distrusted=each.distrusted,
            rejected=each.rejected,
            last_reason=each.last_reason,
            verdict=each.verdict,
            evidence=evidence(each, saved),
            silent=each.silent,
            name=each.name,
            findings=findings(each),
            gain=each.gain,
            metrics=dict(each.metrics),
        )
        for node, each in nodes.items()
    }
    return dict(sorted(found.items(), key=lambda x: (not x[1].rounds, x[1].trust, str(x[0]))))


def summarize_nodes(reports: Iterable[RoundReport]) -> dict[NodeId, NodeSummary]:
    """Each node's record over `reports`, least trusted first."""
    nodes: dict[NodeId, Conduct] = {}
    for report in reports:
        judge(nodes, report, Conduct)
    return summaries(nodes)
