"""Whether a run is healthy, what it warned of, and what the operator can do."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from fedrobust.reporting.report import Metrics, NodeId, NodeSummary, RoundReport
from fedrobust.reporting.text import counted, guarantee, some

_RECENT = 10  # rounds by which the run's present state is judged
_MANY_MISSING = 0.25  # share of the requests that fail or go unanswered
_EXCLUDE = (
    "summaries = strategy.node_summary()",
    "for node, summary in summaries.items():",
    '    if summary.verdict == "suspect":',
    "        strategy.excluded.add(node)",
)


@dataclass(frozen=True)
class Problem:
    """Something that needs the operator's attention, and the remedy, with its lines of code."""

    finding: str
    remedy: str
    code: tuple[str, ...] = ()


def problems(
    reports: Sequence[RoundReport], summaries: Mapping[NodeId, NodeSummary]
) -> Iterator[Problem]:
    """What is wrong at the end of a run of at least one round. A healthy run yields nothing."""
    recent = reports[-_RECENT:]
    lately = "the last round" if len(recent) == 1 else f"the last {len(recent)} rounds"
    excluded = set(reports[-1].excluded)
    suspects = {node for node, each in summaries.items() if each.verdict == "suspect"} - excluded
    weighed = [report for report in recent if report.weights]
    if suspects:
        held = [sum(w for node, w in r.weights.items() if node in suspects) for r in weighed]
        verb, they = ("is", "It") if len(suspects) == 1 else ("are", "They")
        yield Problem(
            f"{len(suspects):,} of {counted(len(summaries), 'node')} {verb} suspect. "
            f"{they} held {fmean(held or [0]):.1%} of the weight in {lately}.",
            "Check the evidence against what you know of each suspect. To keep them out of a run, "
            "pass their ids as excluded= or add them while it goes on, as below. To remove one "
            "for good, revoke its key at the SuperLink.",
            _EXCLUDE,
        )
    epsilon = weighed[-1].epsilon if weighed else None
    active = len(summaries.keys() - excluded)
    if epsilon is not None and len(suspects) > epsilon * active + 1e-9:
        yield Problem(
            f"The suspects are {len(suspects) / active:.0%} of the nodes, but the bound on the "
            f"error assumes at most ε = {epsilon:.0%} attackers.",
            'Until they are excluded, raise epsilon or set it to "auto".',
        )
    if skipped := [report for report in recent if report.skipped]:
        yield Problem(
            f"The model was not updated in {len(skipped)} of {lately}: {skipped[-1].skipped}.",
            "For the rounds that kept the model, see below why replies were set aside or missing.",
        )
    missing = sum(report.failures + len(report.silent) for report in recent)
    asked = sum(len(r.weights | r.rejected) + len(r.silent) for r in recent)
    if missing > _MANY_MISSING * asked:
        yield Problem(
            f"{counted(missing, 'request')} failed or went unanswered in {lately}.",
            "Read the logs of the nodes that fail, and give slow nodes a longer timeout.",
        )
    if 2 * (alarms := sum(r.suggested_epsilon is not None for r in recent)) > len(recent):
        yield Problem(
            f"More nodes stood apart than ε allows in {alarms} of {lately}.",
            "If the nodes that stand apart have very different data, vouch for them. If they may "
            'be attackers, raise epsilon or set it to "auto".',
        )
    if failed := sum(report.verified is False for report in recent):
        yield Problem(
            f"The aggregate failed the test on your trusted samples in {failed} of {lately}.",
            "Check that the trusted samples resemble the nodes' data. If they do, there may be "
            "more attackers than epsilon allows.",
        )


def divergence(evaluations: Mapping[int, Metrics]) -> Iterator[Problem]:
    """A problem if the server's last evaluation gave a number that is not finite."""
    last = evaluations[max(evaluations)] if evaluations else {}
    if names := [name for name, value in last.items() if not np.isfinite(value).all()]:
        yield Problem(
            f"The server's last evaluation gave no finite value of {some(names)}.",
            "The model may have diverged. Find the round in the curves, and restart before it.",
        )


def proof(reports: Sequence[RoundReport]) -> str:
    """What the certificates promise, in a sentence or two."""
    ratios = {r.server_round: r.certificate.ratio for r in reports if r.certificate is not None}
    finite = [ratio for ratio in ratios.values() if math.isfinite(ratio)]
    if not finite:
        return "No round has a recorded bound on its error."
    unproven = [number for number, ratio in ratios.items() if not math.isfinite(ratio)]
    opening = "In every round that updated the model"
    if unproven:
        opening = f"No bound on the error is proven for round {some(unproven)}. In the others"
    return f"{opening}, {guarantee(max(finite))}, if at most ε of the replies were attacks."


def warnings_of(reports: Sequence[RoundReport]) -> list[str]:
    """Each kind of warning once, the latest first."""

    def said(report: RoundReport) -> Iterator[str]:
        if report.skipped:
            yield f"kept the model: {report.skipped}"
        if report.silent:
            yield f"{len(report.silent)} of the nodes asked did not answer"
        if report.rejected:
            yield f"{len(report.rejected)} of the replies failed or were set aside"
        if report.mended:
            yield f"lifted entries of {len(report.mended)} non-negative layers to their floor"
        yield from report.notes

    return _merged((report.server_round, text) for report in reports for text in said(report))


def memory_changes(reports: Sequence[RoundReport]) -> list[str]:
    """Each kind of change that memory made once, the latest first."""
    return _merged((report.server_round, text) for report in reports for text in report.memory)


def _merged(messages: Iterable[tuple[int, str]]) -> list[str]:
    """Messages that differ only in their numbers count as one, in its latest wording."""
    rounds: defaultdict[str, set[int]] = defaultdict(set)
    latest: dict[str, str] = {}
    for server_round, text in messages:
        pattern = re.sub(r"(node )?\d[\d.]*(e[-+]\d+)?(, | and )?", "", text)
        rounds[pattern].add(server_round)
        latest[pattern] = text

    def when(numbers: set[int]) -> str:
        if len(numbers) == 1:
            return f"Round {max(numbers)}"
        return f"Round {max(numbers)} (and {len(numbers) - 1:,} like it)"

    newest_first = sorted(rounds, key=lambda pattern: -max(rounds[pattern]))
    return [f"{when(rounds[pattern])}: {latest[pattern]}" for pattern in newest_first]
