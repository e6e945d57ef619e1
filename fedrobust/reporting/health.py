"""What is amiss with a run as a whole, what it proved, and what it warned of."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedrobust.reporting.report import Metrics, RoundReport
from fedrobust.reporting.roster import RECENT, Roster
from fedrobust.reporting.text import counted, guarantee, some

_MANY_MISSING = 0.25  # share of the requests that fail or go unanswered
_NODE = r"node ('[^']*'|\d+)"


@dataclass(frozen=True)
class Trouble:
    """Something that needs the operator's attention, and the remedy."""

    finding: str
    remedy: str


def troubles(roster: Roster) -> Iterator[Trouble]:
    """What is wrong at the end of a run of at least one round. A healthy run yields nothing."""
    recent = roster.reports[-RECENT:]
    lately = "the last round" if len(recent) == 1 else f"the last {len(recent)} rounds"
    active = [each for node, each in roster.summaries.items() if node not in roster.excluded]
    suspects = sum(each.verdict == "suspect" for each in active)
    epsilon = next((_tolerated(report) for report in reversed(recent) if report.weights), None)
    is_strict = recent[-1].mode in ("vote", "strict")  # Else a larger ε protects nothing.
    if is_strict and epsilon is not None and suspects > epsilon * len(active) + 1e-9:
        yield Trouble(
            f"The suspects are {suspects / len(active):.0%} of the nodes, but the bound on the "
            f"error assumes at most {epsilon:.0%} attackers.",
            'Until the suspects are mended or excluded, raise epsilon or set it to "auto".',
        )
    if skipped := [report for report in recent if report.skipped]:
        yield Trouble(
            f"The model was not updated in {len(skipped)} of {lately}: {skipped[-1].skipped}.",
            "For the rounds that kept the model, see below why replies were set aside or missing.",
        )
    missing = sum(report.failures + len(report.silent) for report in recent)
    asked = sum(len(r.weights | r.rejected) + len(r.silent) for r in recent)
    if missing > _MANY_MISSING * asked:
        yield Trouble(
            f"{counted(missing, 'request')} failed or went unanswered in {lately}.",
            "Read the logs of the nodes that fail, and give slow nodes a longer timeout.",
        )
    alarms = sum(report.suggested_epsilon is not None for report in recent)
    if is_strict and 2 * alarms > len(recent):
        yield Trouble(
            f"More nodes stood apart than ε allows in {alarms} of {lately}.",
            'If the nodes that stand apart may be attackers, raise epsilon or set it to "auto". '
            "Very different data has the same effect, and needs no change.",
        )
    if failed := sum(report.verified is False for report in recent):
        yield Trouble(
            f"The aggregate failed the test on your trusted samples in {failed} of {lately}.",
            "Check that the trusted samples resemble the nodes' data. If they do, there may be "
            "more attackers than epsilon allows.",
        )


def _tolerated(report: RoundReport) -> float | None:
    """The share of attackers that a round allowed for, which among few nodes may exceed ε."""
    if report.certificate is None or report.epsilon is None:
        return report.epsilon
    return max(report.epsilon, 1 - report.certificate.honest / len(report.weights))


def divergence(evaluations: Mapping[int, Metrics]) -> Iterator[Trouble]:
    """A trouble if the server's last evaluation gave a number that is not finite."""
    last = evaluations[max(evaluations)] if evaluations else {}
    if names := [name for name, value in last.items() if not np.isfinite(value).all()]:
        yield Trouble(
            f"The server's last evaluation gave no finite value of {some(names)}.",
            "The model may have diverged. Find the round in the curves, and restart before it.",
        )


def tolerates_nobody(report: RoundReport) -> bool:
    """Whether the round's certificate takes every reply for honest, and so says nothing."""
    return report.certificate is not None and report.certificate.honest == len(report.weights)


def bounds(reports: Iterable[RoundReport]) -> dict[int, float]:
    """The ratio of each round that allows for an attacker. It is infinite if none was proven."""
    return {
        report.server_round: report.certificate.ratio
        for report in reports
        if report.certificate is not None and not tolerates_nobody(report)
    }


def proof(reports: Sequence[RoundReport]) -> str:
    """What the certificates promise, in a few sentences."""
    ratios, sentences = bounds(reports), []
    if defenceless := [report.server_round for report in reports if tolerates_nobody(report)]:
        why = "since ε of so few replies is less than one"
        if not ratios:
            return f"The rounds tolerate no attacker, {why}."
        sentences.append(f"No attacker is tolerated in round {some(defenceless)}, {why}.")
    finite = [ratio for ratio in ratios.values() if math.isfinite(ratio)]
    if not finite:
        return " ".join([*sentences, "No round has a recorded bound on its error."])
    if unproven := [number for number, ratio in ratios.items() if not math.isfinite(ratio)]:
        sentences.append(f"No bound on the error is proven for round {some(unproven)}.")
    opening = "In the others" if sentences else "In every round that updated the model"
    promise = f"{opening}, {guarantee(max(finite))}, if at most ε of the replies were attacks."
    return " ".join([*sentences, promise])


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
    """Messages that differ only in their numbers and lists count as one, in its latest wording."""
    rounds: defaultdict[str, set[int]] = defaultdict(set)
    latest: dict[str, str] = {}
    for server_round, text in messages:
        subject = re.match(_NODE, text)  # What is said of one node is not merged with another's.
        pattern = re.sub(rf"({_NODE}|\d[\d.]*(e[-+]\d+)?)(, | and | more)?", "", text)
        pattern += subject[0] if subject else ""
        rounds[pattern].add(server_round)
        latest[pattern] = text

    def when(numbers: set[int]) -> str:
        if len(numbers) == 1:
            return f"Round {max(numbers)}"
        return f"Round {max(numbers)} (and {len(numbers) - 1:,} like it)"

    newest_first = sorted(rounds, key=lambda pattern: -max(rounds[pattern]))
    return [f"{when(rounds[pattern])}: {latest[pattern]}" for pattern in newest_first]
