"""Which nodes' evaluation keeps failing, or stands far from the others'.

None of this makes a suspect: a node's validation data says nothing of the updates that it sends.
Only `Evaluation`s are read here, so a history file gives the findings of the live run.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias, TypedDict

import numpy as np

from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.reporting.conduct import Conduct
from fedrobust.reporting.report import Evaluation, NodeId, NodeSummary, is_loss, is_score
from fedrobust.reporting.text import quote

FAILS, FAR = "evaluation-fails", "evaluation-far"
CHECKS = {
    FAILS: "read the error and the node's log. Until it is mended, the reported metrics leave its "
    "data out",
    FAR: "check the labels and inputs of its validation data, and that it reports the metric in "
    "the others' unit. If they are right, the model serves this site badly",
}

_WINDOW, _LASTING = 5, 3  # a trouble is a finding if it marks 3 of a node's last 5 evaluations
_LEAST_NODES = 4  # with fewer than three others, nothing shows how much healthy nodes differ
_ODD_SHARE = 0.2  # of the nodes may be odd at once, and still not hide each other
# A value is far if the gap from it to the nearest of the others exceeds both of these. They are
# set so that under 1 healthy node in 100 is named, even under strong label skew.
_RANGES = 4.0  # this many times the others' range
_LEAST_GAP, _NOISE = 0.3, 2.0  # 0.3 + 2/√examples of the larger value, as few examples are noisy
_OTHER_UNIT = 10  # a score above 1 that is this many times the others' is not a share


class Record(TypedDict):
    """What a node's evaluations have shown. It is plain data, for checkpoints."""

    name: str | None
    troubles: list[str | None]  # of its last evaluations: FAILS, FAR or None
    details: dict[str, str]  # the latest of each trouble, in words
    metrics: dict[str, float]


Records: TypeAlias = dict[NodeId, Record]
NO_RECORD = NodeSummary(0, 0.0, 0, 0, None, evidence="has not taken part")


def watch(records: Records, evaluation: Evaluation) -> list[NodeId]:
    """Add a round to the records, and return the nodes that it gave a new finding."""
    troubles, newly_found = _far(evaluation) | _failures(evaluation), []
    for node in dict.fromkeys([*evaluation.examples, *evaluation.rejected, *evaluation.silent]):
        record = records.pop(node, None) or Record(name=None, troubles=[], details={}, metrics={})
        records[node], before = record, finding(record)  # The node asked longest ago comes first.
        trouble, detail = troubles.get(node, (None, ""))
        record["name"] = evaluation.names.get(node, record["name"])
        record["troubles"] = [*record["troubles"][1 - _WINDOW :], trouble]
        if trouble is not None:
            record["details"][trouble] = detail
        if node in evaluation.examples:
            reported = evaluation.node_metrics.items()
            record["metrics"] = {key: each[node] for key, each in reported if node in each}
        if finding(record) not in (None, before):
            newly_found.append(node)
    return newly_found


def _failures(evaluation: Evaluation) -> dict[NodeId, tuple[str, str]]:
    silence = "did not answer"
    if evaluation.unnamed_error is not None:
        silence = f"no answer, and an error that named no node said {evaluation.unnamed_error}"
    reasons = dict.fromkeys(evaluation.silent, silence)
    reasons |= {n: why for n, why in evaluation.rejected.items() if n not in evaluation.examples}
    # A site that lacks a class has no AUC, but every site has a loss.
    losses = [each for key, each in evaluation.node_metrics.items() if is_loss(key)]
    for node in evaluation.examples if losses else ():
        if not any(node in each for each in losses):
            reasons[node] = "reported no finite loss"
    return {node: (FAILS, why) for node, why in reasons.items()}


def _far(evaluation: Evaluation) -> dict[NodeId, tuple[str, str]]:
    """Only losses and scores are compared: times and counts differ with a site's size."""
    found = {}
    for key, by_node in evaluation.node_metrics.items():
        if len(by_node) >= _LEAST_NODES and (is_loss(key) or is_score(key)):
            nodes, values = list(by_node), np.array(list(by_node.values()))
            examples = np.array([max(evaluation.examples.get(node, 1), 1) for node in nodes])
            is_far = (_far_losses if is_loss(key) else _far_scores)(values, examples)
            for row in np.flatnonzero(is_far).tolist():
                usual = f"where the median node has {np.median(values):.3g}"
                found[nodes[row]] = FAR, f"{quote(key)} of {values[row]:.3g}, {usual}"
    return found


def _far_losses(losses: Vector, examples: Vector) -> Mask:
    # Many apps report the sum over their batches, so a large site's size may explain its loss.
    return _is_far_above(losses, losses / np.maximum(examples / np.median(examples), 1), examples)


def _far_scores(scores: Vector, examples: Vector) -> Mask:
    has_other_unit: Mask = scores > max(1, _OTHER_UNIT * float(np.median(scores)))
    return has_other_unit | _is_far_above(-scores, -scores, examples)


def _is_far_above(values: Vector, judged: Vector, examples: Vector) -> Mask:
    """Whether each of `judged` lies far above `values`, less the highest few of those."""
    ordered, odd = np.sort(values), max(int(_ODD_SHARE * len(values)), 1)
    low, high = ordered[odd - 1], ordered[-1 - odd]
    least_gap = (_LEAST_GAP + _NOISE / np.sqrt(examples)) * np.maximum(np.abs(judged), abs(high))
    is_far: Mask = judged - high > np.maximum(_RANGES * (high - low), least_gap)
    return is_far


def finding(record: Record) -> str | None:
    """The trouble that has marked most of a node's last evaluations, and more than one."""
    troubles = record["troubles"]
    if not any(troubles):
        return None
    needed = min(_LASTING, max(len(troubles), 2))
    return next((each for each in (FAILS, FAR) if troubles.count(each) >= needed), None)


def _evidence(record: Record, trouble: str) -> str:
    """A clause whose subject is the node."""
    troubles = record["troubles"]
    often = f"{troubles.count(trouble)} of its last {len(troubles)} evaluations"
    seen = "gave no result in" if trouble == FAILS else "stood far from the other nodes in"
    return f"{seen} {often} ({record['details'][trouble]})"


def explanation(record: Record) -> str:
    """A node's finding and what to check, for the log. Its subject is the node."""
    trouble = finding(record)
    return "" if trouble is None else f"{_evidence(record, trouble)}: {CHECKS[trouble]}"


def by_present_id(records: Records, trained: Mapping[NodeId, Conduct | NodeSummary]) -> Records:
    """A named node that has come back under a new id has left a record under its old one."""
    ids = {each.name: node for node, each in trained.items() if each.name is not None}
    return {
        node if node in trained else ids.get(record["name"] or "", node): record
        for node, record in records.items()
    }


def with_evaluations(
    summaries: Mapping[NodeId, NodeSummary], records: Records
) -> dict[NodeId, NodeSummary]:
    """The summaries of training, with each node's evaluation. Those that never trained follow."""
    completed = dict(summaries)
    for node, record in by_present_id(records, summaries).items():
        summary = summaries.get(node) or replace(NO_RECORD, name=record["name"])
        summary = replace(summary, evaluation=dict(record["metrics"]))
        if (trouble := finding(record)) is not None:
            evidence = f"{_evidence(record, trouble)}. In training it {summary.evidence}"
            if summary.verdict == "suspect":  # The gravest comes first.
                evidence = f"{summary.evidence}. It also {_evidence(record, trouble)}"
            summary = replace(
                summary,
                verdict="unusual" if summary.verdict == "ok" else summary.verdict,
                findings=(*summary.findings, trouble),
                evidence=evidence,
            )
        completed[node] = summary
    return completed
