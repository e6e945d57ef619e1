"""The HTML page of one run's history file."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

from fedrobust.reporting.history import History, read_history
from fedrobust.reporting.ledger import summarize_nodes
from fedrobust.reporting.pages.curves import line_chart
from fedrobust.reporting.pages.heatmap import weights_picture
from fedrobust.reporting.pages.markup import document, plain, table, tag
from fedrobust.reporting.report import NodeId, NodeSummary, RoundReport
from fedrobust.reporting.truth import read_truth

# Clients choose the names of their metrics and can be many, so a page shows only so much.
_MAX_NODES, _MAX_CHARTS, _MAX_ROUNDS = 100, 8, 1000
_NODES_KEY = (
    "A mean share of 1 is what a plain average gives. The next two columns count the rounds in "
    "which a node got under half of its share, and those in which its reply was unusable."
)
_ROUNDS_KEY = (
    "If at most ε of the usable replies are attacks, the aggregate lies within √(deficit / (1 − "
    "deficit)) × (spread + the honest clients' spread) of their mean. SoS-B adds a term for α."
)


def history_page(path: Path) -> str:
    """The last run in a file that a strategy wrote to its `report_path`."""
    history, truth = read_history(path), read_truth(path)
    body = [tag("p", f"{history.strategy} with {history.aggregator}.")]
    if truth is not None:
        body.append(tag("p", truth.description))
    for name, curve in list(_metric_curves(history).items())[:_MAX_CHARTS]:
        body += [tag("h2", plain(name, 80)), line_chart(name, {history.strategy: curve})]
    body += trust_section("Weights", history.reports, truth.roles if truth else {})
    return document("fedrobust report", body)


def _metric_curves(history: History) -> dict[str, dict[int, float]]:
    sources = {
        "on the server": history.server_evaluations,
        "in the clients' evaluation": history.client_evaluations,
        "in the clients' training": {r: report.metrics for r, report in history.reports.items()},
    }
    curves: defaultdict[str, dict[int, float]] = defaultdict(dict)
    for place, rounds in sources.items():
        for server_round, metrics in rounds.items():
            for name, value in metrics.items():
                if not isinstance(value, list) and name != "num-examples":
                    curves[f"{name}, {place}"][server_round] = value
    return curves


def trust_section(
    heading: str, by_round: Mapping[int, RoundReport], roles: Mapping[NodeId, str]
) -> Iterator[Element]:
    yield tag("h2", heading)
    reports = [by_round[server_round] for server_round in sorted(by_round)]
    if not reports:
        yield tag("p", "No training round has finished.")
        return
    summaries = summarize_nodes(reports)
    nodes = list(summaries)[:_MAX_NODES]
    if len(summaries) > len(nodes):
        yield tag("p", f"The {len(nodes)} least trusted of {len(summaries)} nodes.")
    if roles:
        yield tag("p", "The aggregator was never told the true roles.")
    place = {node: index for index, node in enumerate(roles)}
    yield weights_picture(reports, sorted(nodes, key=lambda node: place.get(node, -1)), roles)
    if len({(report.epsilon, report.alpha) for report in reports if report.weights}) > 1:
        chosen = {
            "ε": {r.server_round: r.epsilon for r in reports if r.epsilon is not None},
            "α": {r.server_round: r.alpha for r in reports if r.alpha is not None},
        }
        yield tag("h2", "Shares chosen from the data")
        yield line_chart("share", {name: c for name, c in chosen.items() if any(c.values())})

    header = ("Node", "Rounds", "Mean share", "Distrusted", "Set aside", "Last reason")
    listing = table(header, (_node_row(node, summaries[node], roles) for node in nodes))
    title = tag("summary", "Nodes, least trusted first")
    # In a real run this table is the finding; beside true roles the picture says more.
    yield tag("details", title, tag("p", _NODES_KEY), listing, **({} if roles else {"open": ""}))
    last = reports[-_MAX_ROUNDS:]
    columns = ("Round", "Usable", "Set aside", "ε", "α", "Solver", "Deficit", "Spread", "Notes")
    title = tag("summary", f"The certificates and warnings of the last {len(last)} rounds")
    yield tag("details", title, tag("p", _ROUNDS_KEY), table(columns, map(_round_row, last)))


def _node_row(node: NodeId, summary: NodeSummary, roles: Mapping[NodeId, str]) -> list[str]:
    name = plain(node, 24) + (f" ({plain(roles[node], 20)})" if node in roles else "")
    numbers = (summary.rounds, f"{summary.trust:.2f}", summary.distrusted, summary.rejected)
    return [name, *map(_number, numbers), summary.last_reason or ""]


def _round_row(report: RoundReport) -> list[str]:
    certificate = report.certificate
    notes = [f"kept the model: {report.skipped}"] if report.skipped else []
    if report.verified is not None:
        notes.append(f"{'passed' if report.verified else 'failed'} the test on trusted samples")
    cells = (
        report.server_round,
        len(report.weights),
        len(report.rejected),
        report.epsilon,
        report.alpha,
        report.solver,
        certificate and certificate.deficit,
        certificate and certificate.spread,
    )
    return [*map(_number, cells), "; ".join(map(str, [*notes, *report.notes]))]


def _number(value: object) -> str:
    return f"{value:.3g}" if isinstance(value, float) else "" if value is None else plain(value, 12)
