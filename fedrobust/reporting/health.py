"""What is amiss with a run as a whole, what it proved, and what it warned of."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fedrobust.reporting.attendance import RECENT
from fedrobust.reporting.report import Evaluation, Metrics, RoundReport
from fedrobust.reporting.roster import Roster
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
    lately = _last(len(recent), "round")
    if undefended := [report for report in recent if report.undefended]:
        yield Trouble(
            f"There was no defence in {len(undefended)} of {lately}: {undefended[-1].undefended}.",
            "The defence needs at least three nodes a round, and must see each node's own update. "
            "Secure aggregation hides those, so choose between it and the defence.",
        )
    active = [each for node, each in roster.summaries.items() if node not in roster.excluded]
    suspects = sum(each.verdict == "suspect" for each in active)
    epsilon = next((_tolerated(report) for report in reversed(recent) if report.weights), None)
    is_strict = recent[-1].mode in ("vote", "strict")  # Else a larger ε protects nothing.
    if is_strict and epsilon is not None and suspects > epsilon * len(active) + 1e-9:
        yield Trouble(
            f"The suspects are {suspects / len(active):.0%} of the nodes, but the bound on the "
            f"error assumes at most {epsilon:.0%} attackers.",
            "Check the suspects' sites. If so many nodes do attack, raise epsilon to their share.",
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
    alarms = sum(report.suggested_epsilon is not None for report in recent if not report.vote)
    if is_strict and 2 * alarms > len(recent):
        yield Trouble(
            f"More nodes stood apart from the rest than epsilon allows in {alarms} of {lately}.",
            "Sites that differ much in size or in data stand apart too, and a higher epsilon then "
            "only makes the model worse. Raise it only if you think that so many nodes attack.",
        )
    if failed := sum(report.verified is False for report in recent):
        yield Trouble(
            f"The aggregate failed the test on your trusted samples in {failed} of {lately}.",
            "Check that the trusted samples resemble the nodes' data. If they do, there may be "
            "more attackers than epsilon allows.",
        )
    yield from _failed_evaluations(roster.evaluations[-RECENT:])


def _last(count: int, noun: str) -> str:
    return f"the last {noun}" if count == 1 else f"the last {count} {noun}s"


def _failed_evaluations(recent: Sequence[Evaluation]) -> Iterator[Trouble]:
    # Earlier releases did not say why a round had no result.
    if failed := [each for each in recent if each.skipped or (each.rejected and not each.metrics)]:
        last = failed[-1]
        cause = next(iter(last.rejected.values()), last.unnamed_error or "no answer")
        yield Trouble(
            f"The nodes' evaluation gave no result in {len(failed)} of "
            f"{_last(len(recent), 'attempt')}. One reason in round {last.server_round}: {cause}.",
            "When most nodes fail to evaluate at once, the cause is likely in the code that they "
            "share, or in a model that has diverged. Read the log of one of them.",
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


def is_defenceless(report: RoundReport) -> bool:
    """Whether a round had no defence, or its certificate takes every reply for honest."""
    certificate = report.certificate
    trusts_all = certificate is not None and certificate.honest == len(report.weights)
    return trusts_all or report.undefended is not None


def bounds(reports: Iterable[RoundReport]) -> dict[int, float]:
    """The ratio of each round that allows for an attacker. It is infinite if none was proven."""
    return {
        report.server_round: report.certificate.ratio
        for report in reports
        if report.certificate is not None and not is_defenceless(report)
    }


def proof(reports: Sequence[RoundReport]) -> str:
    """What the certificates and the votes promise, in a few sentences."""
    elected = [each for each in reports if each.vote and each.vote.applied == "offer"]
    rest = [each for each in reports if not (each.vote and each.vote.applied == "offer")]
    ratios, sentences = bounds(rest), []
    if defenceless := [report.server_round for report in rest if is_defenceless(report)]:
        if not ratios and not elected:
            return "The rounds tolerate no attacker, so nothing is proved."
        sentences.append(f"No attacker is tolerated in round {some(defenceless)}.")
    if elected:
        sentences.append(
            f"In {counted(len(elected), 'round')} the nodes voted for a model that gives the large "
            "sites more weight. At least half of the honest nodes found it better, unless more "
            "nodes lied than epsilon allows."
        )
    finite = [ratio for ratio in ratios.values() if math.isfinite(ratio)]
    if not finite:
        return " ".join(sentences) or "No round has a recorded bound on its error."
    if unproven := [number for number, ratio in ratios.items() if not math.isfinite(ratio)]:
        sentences.append(f"No bound on the error is proven for round {some(unproven)}.")
    opening = "In the other rounds" if sentences else "In every round that updated the model"
    sentences.append(
        f"{opening}, {guarantee(max(finite))}, unless more nodes attacked than epsilon allows. "
        "The error is the distance from the mean of the honest nodes' updates, and the spread is "
        "how much those differ."
    )
    return " ".join(sentences)


def warnings_of(roster: Roster) -> list[str]:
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

    warnings = [(each.server_round, text) for each in roster.reports for text in said(each)]
    for each in roster.evaluations:
        missing = len(each.rejected) + len(each.silent)
        texts = [*each.notes, *[f"{missing} of the nodes failed to evaluate"] * bool(missing)]
        warnings += [(each.server_round, text) for text in texts]
    return _merged(warnings)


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
