"""The HTML page of one run: the answer first, then the curves, the weights and every node."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from xml.etree.ElementTree import Element

from fedrobust.reporting import health
from fedrobust.reporting.history import History
from fedrobust.reporting.pages.audit_section import audit_section
from fedrobust.reporting.pages.curves import line_chart
from fedrobust.reporting.pages.heatmap import WeightsPicture
from fedrobust.reporting.pages.markup import bullets, document, folded, table, tag
from fedrobust.reporting.pages.sites import commonest_metrics, evaluation_section, node_chart
from fedrobust.reporting.pages.status import (
    PROGRESS_KEY,
    figure,
    judgement,
    loss_metric,
    status_section,
)
from fedrobust.reporting.pages.votes import votes_section
from fedrobust.reporting.report import ROBUST_PREFIX, VERDICTS, NodeId, NodeSummary, RoundReport
from fedrobust.reporting.roster import Roster
from fedrobust.reporting.text import counted, plain, rounded_up, some
from fedrobust.reporting.truth import truth_of

TITLE = "fedrobust report"
# Clients choose the names of their metrics and runs can be long. The page says what it leaves out.
_MAX_CHARTS, _MAX_ROUNDS = 8, 1000
_MAX_UNFOLDED = 30  # rows of a table
_BY_EXAMPLES, _ROBUST = "mean by examples", "robust average"
_AVERAGES_KEY = (
    "The mean by examples is FedAvg's figure, without the suspects. The robust average pulls far "
    "values in first, so where the two part, a few sites differ from the rest."
)
_WEIGHTS_KEY = (
    "One row a node, with the rounds from left to right. A low weight is no accusation: "
    "honest nodes with rare data get one too."
)
_MODE_KEYS = {
    "lenient": " In this mode a small site has a small weight.",
    "observe": ' None of these weights was applied: they are what "strict" would have given.',
}
_NODES_KEY = (
    "Mean share is a node's average weight, where 1 is an equal share. The three columns after it "
    "count the rounds in which it got under half of its share, had its reply set aside, or did "
    "not answer."
)
_RATIO_KEY = (
    "How far each round's model can be from the mean of the honest nodes' updates, whatever the "
    "attackers sent. The unit is the honest nodes' own spread: their standard deviation in the "
    "direction in which they differ most. Lower is better."
)
_SHARES_KEY = (
    "ε (epsilon) is the share of the nodes that may attack, and α (alpha) the share of bad "
    "samples inside an honest node."
)


def history_page(history: History) -> str:
    """A self-contained page."""
    roster, truth = Roster.of(history), truth_of(history)
    extent = f"{counted(len(roster.reports), 'round')}, {counted(len(roster.nodes), 'node')}"
    body = [tag("p", f"{history.strategy} with {history.aggregator}: {extent}.")]
    if history.runs > 1:
        body.append(tag("p", f"Run {history.run} of {history.runs}. Draw another with --run."))
    if truth is not None:
        body.append(tag("p", truth.description))
    body += status_section(history, roster)
    body += _warnings(roster)
    body += votes_section(roster)
    body += evaluation_section(roster)
    body += audit_section(history)
    body += _curves(history, roster)
    if roster.reports:
        body += _details("Weights", roster, truth.roles if truth else {})
    return document(TITLE, body)


def trust_section(
    heading: str, by_round: Mapping[int, RoundReport], roles: Mapping[NodeId, str]
) -> Iterator[Element]:
    """The weights, nodes and rounds of a run of at least one round, for another page."""
    return _details(heading, Roster([by_round[number] for number in sorted(by_round)]), roles)


def _warnings(roster: Roster) -> Iterator[Element]:
    if warnings := health.warnings_of(roster):
        yield tag("h2", "Warnings")
        yield from bullets(warnings, 4)
    if changes := health.memory_changes(roster.reports):
        was = "would have been" if roster.reports[-1].mode == "observe" else "was"
        yield tag("h2", f"What {was} held back or changed")
        yield from bullets(changes, 4)


def _curves(history: History, roster: Roster) -> Iterator[Element]:
    sources = {
        "on the server": history.server_evaluations,
        "in the clients' evaluation": history.client_evaluations,
        "in the clients' training": {r: report.metrics for r, report in history.reports.items()},
    }
    charts: defaultdict[str, dict[str, dict[int, float]]] = defaultdict(dict)
    lists = set()
    for place, rounds in sources.items():
        for server_round, metrics in rounds.items():
            for key, value in metrics.items():
                name = key.removeprefix(ROBUST_PREFIX)
                if isinstance(value, list):
                    lists.add(f"{name}, {place}")
                elif name != "num-examples":
                    curves = charts[f"{name}, {place}"]
                    curves.setdefault(_BY_EXAMPLES if name == key else _ROBUST, {})[
                        server_round
                    ] = value
    ratios = {n: ratio for n, ratio in health.bounds(roster.reports).items() if ratio < math.inf}
    loss = loss_metric(roster)
    if charts or lists or ratios or loss:
        yield tag("h2", "Curves")
    if any(_ROBUST in curves for curves in charts.values()):
        yield tag("p", _AVERAGES_KEY, class_="key")
    for name, curves in list(charts.items())[:_MAX_CHARTS]:
        yield tag("h3", plain(name, 80))
        yield line_chart(name, curves, _ROBUST)
    if loss is not None:
        yield tag("h3", f"{plain(loss, 80)}, as each node reports it in training")
        yield node_chart(roster, roster.reports, loss)
    if undrawn := [*list(charts)[_MAX_CHARTS:], *sorted(lists)]:
        names = some((f"“{plain(name, 60)}”" for name in undrawn), 5)
        yield tag("p", f"In the history file but not drawn here: {names}.")
    if ratios:
        yield tag("h3", "Proven bound on the error")
        yield tag("p", _RATIO_KEY)
        yield line_chart("bound", {"bound": ratios})


def _details(heading: str, roster: Roster, roles: Mapping[NodeId, str]) -> Iterator[Element]:
    reports, summaries = roster.reports, roster.summaries
    groups = {v: [n for n, each in summaries.items() if each.verdict == v] for v in VERDICTS}
    titled = {
        f"{'OK' if v == 'ok' else v.capitalize()}: {counted(len(g), 'node')}": g
        for v, g in groups.items()
        if g
    }
    picture = WeightsPicture(roster)
    yield tag("h2", heading)
    key = _WEIGHTS_KEY + _MODE_KEYS.get(reports[-1].mode, "")
    yield tag("p", key + " The aggregator was never told the true roles." * bool(roles))
    yield picture.legend()
    for title, nodes in titled.items():
        yield tag("h3", title)
        yield picture.draw(nodes, roles)
    if len({(report.epsilon, report.alpha) for report in reports if report.weights}) > 1:
        used = {
            "ε": {r.server_round: r.epsilon for r in reports if r.epsilon is not None},
            "α": {r.server_round: r.alpha for r in reports if r.alpha is not None},
        }
        used = {name: curve for name, curve in used.items() if any(curve.values())}
        yield tag("h3", f"The {' and '.join(used)} that each round used")
        yield tag("p", _SHARES_KEY, class_="key")
        yield line_chart("share", used)

    yield tag("h2", "Every node")
    yield tag("p", _NODES_KEY)
    header = ("Node", "Rounds", "Mean share", "Low", "Set aside", "Silent", "Evidence")
    names = {node: roster.name(node) for node in summaries}
    names |= {node: f"{names[node]} ({plain(roles[node], 20)})" for node in names if node in roles}
    for title, nodes in titled.items():
        rows = table(header, (_node_row(names[node], summaries[node]) for node in nodes))
        # Beside true roles the picture says more than the table.
        yield folded(title, rows, is_open=len(nodes) <= _MAX_UNFOLDED and not roles)
    is_open = len(summaries) <= _MAX_UNFOLDED and not roles
    yield from _own_figures({names[n]: summaries[n] for g in groups.values() for n in g}, is_open)
    last = reports[-_MAX_ROUNDS:]
    columns = ("Round", "Usable", "Set aside", "Silent", "ε", "α", "Solver", "Bound", "Notes")
    which = f"The last {len(last):,} of {len(reports):,} rounds"
    rows = table(columns, map(_round_row, last))
    shares = tag("p", _SHARES_KEY, class_="key")
    yield folded("Every round" if len(last) == len(reports) else which, shares, rows)


def _node_row(name: str, summary: NodeSummary) -> list[str]:
    counts = map(str, (summary.distrusted, summary.rejected, summary.silent))
    return [name, str(summary.rounds), f"{summary.trust:.2f}", *counts, judgement(summary)]


def _own_figures(summaries: Mapping[str, NodeSummary], is_open: bool) -> Iterator[Element]:
    """Each node's progress, and the metrics that most nodes last reported in training."""
    metrics = commonest_metrics(each.metrics for each in summaries.values())
    if metrics or any(each.gain is not None for each in summaries.values()):
        header = ("Node", "Progress", *(plain(name, 30) for name in metrics))
        rows = (
            [name, *map(figure, (each.gain, *map(each.metrics.get, metrics)))]
            for name, each in summaries.items()
        )
        words = f"{PROGRESS_KEY} The metrics are what the node last said of itself, unchecked."
        key = tag("p", words, class_="key")
        yield folded("Progress and training metrics", key, table(header, rows), is_open=is_open)


def _round_row(report: RoundReport) -> list[str]:
    notes = [f"kept the model: {report.skipped}"] if report.skipped else []
    if report.verified is not None:
        notes.append(f"{'passed' if report.verified else 'failed'} the test on trusted samples")
    bound = None
    if health.is_defenceless(report):
        notes.append(report.undefended or "tolerates no attacker")
    elif report.certificate is not None:
        ratio = report.certificate.ratio
        bound = rounded_up(ratio) if math.isfinite(ratio) else "none"
    counts = len(report.weights), len(report.rejected), len(report.silent)
    cells = (report.server_round, *counts, report.epsilon, report.alpha, report.solver, bound)
    return [*map(_cell, cells), "; ".join([*notes, *report.memory, *report.notes])]


def _cell(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else "" if value is None else plain(value, 12)
