"""The parts of a run's page that show each site's own metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import median
from typing import TypeAlias
from xml.etree.ElementTree import Element

from fedrobust.reporting.pages.curves import line_chart
from fedrobust.reporting.pages.markup import folded, table, tag
from fedrobust.reporting.pages.status import figure
from fedrobust.reporting.report import Evaluation, NodeId, RoundReport, is_loss, is_score
from fedrobust.reporting.roster import Roster
from fedrobust.reporting.text import plain

_MAX_NAMED = 7  # curves in one chart, which has as many colours
_MAX_POINTS = 30_000  # of the other curves in it, which take about 12 bytes each
_MAX_CHARTS, _MAX_COLUMNS, _MAX_UNFOLDED = 3, 4, 30
_FRESH = 3  # last evaluations, among whose sites the worst-served is sought
_MEDIAN = "the median node"

Rounds: TypeAlias = Sequence[RoundReport | Evaluation]


def evaluation_section(roster: Roster) -> Iterator[Element]:
    """The worst-served site, then each site's curves and last numbers."""
    latest = {node: each.evaluation for node, each in roster.summaries.items() if each.evaluation}
    if not latest:
        return
    metrics = commonest_metrics(latest.values())
    metrics.sort(key=lambda metric: (not is_score(metric), not is_loss(metric)))
    yield tag("h2", "Evaluation at each site")
    # A site that has left, or failed, long ago last saw a worse model than the others.
    reported = [
        each.node_metrics[metrics[0]]
        for each in roster.evaluations
        if metrics[0] in each.node_metrics
    ]
    values = {roster.present_id(n): v for each in reported[-_FRESH:] for n, v in each.items()}
    worst = []
    if len(values) > 1 and (is_score(metrics[0]) or is_loss(metrics[0])):
        ranked = sorted(values, key=values.__getitem__, reverse=is_loss(metrics[0]))
        latest = {node: latest[node] for node in [*ranked, *latest] if node in latest}
        worst = ranked[:1]
        yield tag(
            "p",
            f"The worst-served site is {roster.name(ranked[0])}: it last reported "
            f"{plain(metrics[0], 60)} {figure(values[ranked[0]])}, where the median site has "
            f"{figure(median(values.values()))}. Sites report these numbers themselves, unchecked.",
        )
    for metric in metrics[:_MAX_CHARTS]:
        yield tag("h3", f"{plain(metric, 80)}, as each node reports it in evaluation")
        yield node_chart(roster, roster.evaluations, metric, worst)
    header = ("Node", *(plain(metric, 30) for metric in metrics))
    rows = ([roster.name(n), *map(figure, map(each.get, metrics))] for n, each in latest.items())
    key = tag("p", "What each node reported in its last evaluation.", class_="key")
    yield folded("Each site", key, table(header, rows), is_open=len(latest) <= _MAX_UNFOLDED)


def commonest_metrics(reported: Iterable[Mapping[str, float]]) -> list[str]:
    """As many metrics as a table has room for."""
    senders = Counter(metric for each in reported for metric in each)
    return [metric for metric, _ in senders.most_common(_MAX_COLUMNS)]


def node_chart(
    roster: Roster, rounds: Rounds, metric: str, first: Sequence[NodeId] = ()
) -> Element:
    """A curve for each node. Among many, only `first` and those with a finding have a colour."""
    reported = {r.server_round: each for r in rounds if (each := r.node_metrics.get(metric))}
    curves: defaultdict[NodeId, dict[int, float]] = defaultdict(dict)
    for number, values in reported.items():
        for node, value in values.items():
            curves[roster.present_id(node)][number] = value
    if len(curves) <= _MAX_NAMED:
        return line_chart(metric, dict(sorted(_by_name(roster, curves).items())))
    noted = [*first, *(node for node, each in roster.summaries.items() if each.findings)]
    coloured = [node for node in dict.fromkeys(noted) if node in curves][:_MAX_NAMED]
    named = _by_name(roster, {node: curves.pop(node) for node in coloured})
    middle = {number: median(values.values()) for number, values in reported.items()}
    others = list(curves.values())[: _MAX_POINTS // len(reported)]
    return line_chart(metric, {_MEDIAN: middle} | named, _MEDIAN, others)


def _by_name(
    roster: Roster, curves: Mapping[NodeId, dict[int, float]]
) -> dict[str, dict[int, float]]:
    return {roster.name(node): curve for node, curve in curves.items()}
