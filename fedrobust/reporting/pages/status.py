"""The top of a run's page: who is not contributing and why, and what to do."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from xml.etree.ElementTree import Element

from fedrobust.reporting import health
from fedrobust.reporting.advice import node_advice
from fedrobust.reporting.attendance import RECENT
from fedrobust.reporting.evaluations import NO_RECORD
from fedrobust.reporting.history import History
from fedrobust.reporting.pages.markup import bullets, folded, table, tag
from fedrobust.reporting.report import VERDICTS, NodeId, NodeSummary, is_loss
from fedrobust.reporting.roster import Part, Roster
from fedrobust.reporting.signs import AT_ODDS, SIGNS
from fedrobust.reporting.text import counted, plain

_SHOWN = 6  # nodes of a table, before the rest are folded away
_MODES = {
    "vote": "updates that lie far from the others lose weight, and a site that claims many "
    "examples gets the weight for them only if the nodes vote for the result.",
    "strict": "all nodes count equally, and updates that lie far from the others lose weight.",
    "lenient": "weights follow the examples claimed, except for huge updates and suspects. It "
    "guards against faults, and not against attacks.",
    "observe": "the model is FedAvg's, so every readable reply is in it, even a suspect's. The "
    'weights on this page are those that "strict" would have given, but the bound is '
    "for the model as it is.",
}
PROGRESS_KEY = (
    "Progress is how much the model has improved on the node's own data, as estimated from its "
    "updates: a typical node has 1, and below 0 the model has got worse for it."
)

Parts = Mapping[NodeId, Part]


def status_section(history: History, roster: Roster) -> Iterator[Element]:
    """It is green only if every node contributes, none has a finding, and nothing else is amiss."""
    reports, omissions = roster.reports, history.omissions()
    damage = [tag("h3", "The history file is incomplete"), *bullets(omissions)] * bool(omissions)
    if not reports:
        yield tag("div", tag("h2", "No training round has finished"), *damage, class_="status bad")
        return
    parts, mode = _noted_first(roster), reports[-1].mode
    absent = [node for node, part in parts.items() if part.absence]
    noted = [n for n in parts if n not in roster.excluded and _is_noted(roster.summaries[n])]
    present = [node for node in noted if not parts[node].absence]
    others = list(parts.keys() - {*absent, *noted})
    troubles = [*health.troubles(roster), *health.divergence(history.server_evaluations)]

    status = [tag("h2", _heading(roster, len(absent), is_troubled=bool(present or troubles)))]
    status += bullets(trouble.finding for trouble in troubles) if troubles else []
    status += _comparison(roster, parts, absent, [] if present else others)
    if present:
        need = "needs" if len(present) == 1 else "need"
        status.append(tag("h3", f"{counted(len(present), 'contributing node')} {need} a look"))
        status += _comparison(roster, parts, present, others)
    if absent or present:
        key = f"Weight is the mean over a node's last {RECENT} rounds."
        status.append(
            tag("p", f"{key} {PROGRESS_KEY}" if _has_gains(roster) else key, class_="key")
        )
    meaning = _MODES.get(mode, "this release does not know it.")
    if not all(report.undefended for report in reports):
        status.append(
            tag("p", f'The mode is "{plain(mode, 20)}": {meaning} {health.proof(reports)}')
        )
    is_bad = troubles or any(_is_accused(roster.summaries[node]) for node in noted)
    tone = "bad" if is_bad else "mixed" if absent or noted or omissions else "good"
    yield tag("div", *status, *damage, class_=f"status {tone}")

    yield tag("h2", "What to do")
    advice = [*node_advice(roster, parts), *(trouble.remedy for trouble in troubles)]
    for paragraph in advice or ["Nothing. A careful attacker, though, would not show here."]:
        yield tag("p", paragraph)


def _is_noted(summary: NodeSummary) -> bool:
    return summary.verdict == "suspect" or bool(summary.findings)


def _is_accused(summary: NodeSummary) -> bool:
    """Whether it may be harming the model. Wrong labels do, though they make no suspect."""
    signs = SIGNS.keys() & summary.findings
    return summary.verdict == "suspect" or AT_ODDS in signs or any(SIGNS[s].points for s in signs)


def _noted_first(roster: Roster) -> Parts:
    """The gravest verdict first, and within it the node that has the most weight."""

    def gravity(item: tuple[NodeId, Part]) -> tuple[bool, int, bool, float]:
        summary = roster.summaries.get(item[0], NO_RECORD)
        verdict = VERDICTS.index(summary.verdict)
        return item[0] in roster.excluded, verdict, not summary.findings, -item[1].weight

    return dict(sorted(roster.parts().items(), key=gravity))


def _heading(roster: Roster, absent: int, is_troubled: bool) -> str:
    last, total = roster.reports[-1], counted(len(roster.nodes), "node")
    updates = [report for report in roster.reports if report.skipped is None]
    if updates and all(report.undefended for report in updates[-RECENT:]):
        return "Nothing is defended"
    if last.undefended:
        return "Nothing was defended in the last round"
    if last.skipped is not None:
        return "No node contributed to the last round"
    if absent and last.mode == "observe":
        return f'{absent:,} of {total} would not contribute under "strict"'
    if absent:
        return f"{absent:,} of {total} {'is' if absent == 1 else 'are'} not contributing"
    if is_troubled and roster.evaluations and roster.evaluations[-1].skipped:
        return "Every node is training, but the evaluation fails"
    return "Every node is contributing" + ", but the run needs attention" * is_troubled


def _has_gains(roster: Roster) -> bool:
    return any(each.gain is not None for each in roster.summaries.values())


def _comparison(
    roster: Roster, parts: Parts, nodes: Sequence[NodeId], others: Sequence[NodeId]
) -> list[Element]:
    """A row for each of `nodes`, and under the first few a row for all the `others` together."""
    if not nodes:
        return []
    summaries = {node: roster.summaries.get(node, NO_RECORD) for node in parts}
    figures: dict[str, Mapping[NodeId, float | None]]
    figures = {"Weight": {node: part.weight for node, part in parts.items()}}
    if _has_gains(roster):
        figures["Progress"] = {node: each.gain for node, each in summaries.items()}
    if (loss := loss_metric(roster)) is not None:
        figures["Training loss"] = {
            node: each.metrics.get(loss) for node, each in summaries.items()
        }

    def row(name: str, among: Sequence[NodeId], words: str) -> list[str]:
        cells = (
            _range([values[node] for node in among], is_share=title == "Weight")
            for title, values in figures.items()
        )
        return [name, *cells, words]

    header = ["Node", *figures, "Why"]
    rows = [row(roster.name(n), [n], _why(roster, n, summaries[n], parts[n])) for n in nodes]
    shown = rows[:_SHOWN]
    if others:
        which = "The other node" if len(others) == 1 else f"The other {len(others):,}"
        shown.append(
            row(which, others, "From the 10th to the 90th percentile" * (len(others) >= 10))
        )
    elements = [table(header, shown)]
    if others:
        elements[0][-1][-1].set("class", "others")
    if rest := rows[_SHOWN:]:
        kinds = Counter((*summaries[n].findings, parts[n].absence or "suspect")[0] for n in nodes)
        counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
        elements.append(folded(f"{len(rest):,} more. In all: {counts}", table(header, rest)))
    return elements


def loss_metric(roster: Roster) -> str | None:
    """The name under which the nodes have last reported their own loss."""
    names = (name for report in reversed(roster.reports) for name in report.node_metrics)
    return next((name for name in names if is_loss(name)), None)


def _range(values: Sequence[float | None], is_share: bool) -> str:
    def shown(value: float) -> str:
        return f"{float(f'{100 * round(value, 4):.2g}'):g}%" if is_share else figure(value)

    known = sorted(value for value in values if value is not None and math.isfinite(value))
    if not known:
        return ""
    low, high = shown(known[len(known) // 10]), shown(known[-1 - len(known) // 10])
    return low if low == high else f"{low} to {high}"


def figure(value: float | None) -> str:
    """A node's progress or metric, to as many digits as a comparison needs."""
    if value is None:
        return ""
    return f"{value:.2f}" if 0.1 <= abs(value) < 10 else f"{value:.3g}"


def _why(roster: Roster, node: NodeId, summary: NodeSummary, part: Part) -> str:
    words = judgement(summary)
    if part.absence == "excluded":
        return "You have excluded it." + f" Before that: {words}" * _is_noted(summary)
    if part.absence == "gone":
        gone = f"It has not been asked since round {part.last_round}."
        return gone + f" Before that: {words}" * _is_noted(summary)
    if part.absence == "silent" and "answer" not in words:
        words = f"It did not answer in {counted(summary.silent, 'round')}. Otherwise: {words}"
    return words + " You have vouched for it." * (node in roster.vouched)


def judgement(summary: NodeSummary) -> str:
    """The verdict and the findings, unless there is nothing to them, and then the evidence."""
    words = "It"
    if summary.verdict != "ok" or summary.findings:
        verdict = "OK" if summary.verdict == "ok" else summary.verdict.capitalize()
        words = verdict + f" ({', '.join(summary.findings)})" * bool(summary.findings) + ". It"
    reason = summary.last_reason
    is_told = reason is None or reason in summary.evidence
    return f"{words} {summary.evidence}." + f" Last set aside: {reason}." * (not is_told)
