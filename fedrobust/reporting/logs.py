"""What the defence says in Flower's log: one line a round, and each warning once."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from fedrobust.reporting.conduct import Change
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.reporting.text import counted, label, quote, some

_FORGOTTEN_AFTER = 20  # rounds without a trouble, after which its return is news
_AT_ONCE = 5  # warnings of one kind, so that a crowd of nodes cannot flood the log
_LONGEST_PAUSE = 50  # rounds; after those first warnings, the pause between two doubles up to this
_IN_THE_LINE = 3  # nodes that a round's line names for one cause
_CLEARED = "is no longer suspect"
_SHARES = {"strict": "equal", "vote": "equal, unless the nodes vote for a large site"}

_NODE = re.compile(r"\bnode (?:\d+|'.*?')")
_QUOTED = re.compile(r"(?<!\w)'.*?'")
_ALL_QUOTED = re.compile(r"(?<!\w)'.*'")  # A client's text may hold quotation marks of its own.
_FIGURE = re.compile(r"-?\d[\d.,]*(?:e[-+]?\d+)?")
_LIST = re.compile(r"#(?:[ ,()#]|and # more)*")

_log = logging.getLogger("flwr")


def warn(message: str) -> None:
    """Log a warning that cannot recur. A run's `Log` takes those that can."""
    _log.warning("fedrobust: %s", message)


def inform(message: str) -> None:
    """Log something that is no warning."""
    _log.info("fedrobust: %s", message)


class Options(Protocol):
    """The options that a run's summary shows."""

    @property
    def mode(self) -> str: ...
    @property
    def aggregator(self) -> object: ...
    @property
    def examples_cap(self) -> float | None: ...
    @property
    def backdoor_guard(self) -> bool: ...


def log_settings(settings: Options) -> None:
    """Log the options, as a branch of Flower's own summary."""
    cap = settings.examples_cap
    weighting = _SHARES.get(settings.mode, "by examples")
    if cap is not None:
        weighting = f"by examples, up to {cap:g} times the median"
    _log.info("\t├──> Robust aggregation:")
    _log.info("\t│\t├── Mode: %s", settings.mode)
    _log.info("\t│\t├── Aggregator: %s", settings.aggregator)
    if settings.backdoor_guard:
        _log.info("\t│\t├── Backdoor guard: on")
    _log.info("\t│\t└── Shares: %s", weighting)


@dataclass
class _Topic:
    """The warnings of one kind, and the round in which each of their subjects last came up."""

    said: int = 0
    paused_until: int = 0
    subjects: dict[str, int] = field(default_factory=dict)


class Log:
    """One run's log. It repeats a warning only for a new node or layer, or after a long absence.

    Warnings are of one kind if they differ only in their figures, nodes and quoted text. Nothing
    here is saved, so a resumed run says again what still holds.
    """

    def __init__(self) -> None:
        self._round = 0
        self._topics: defaultdict[str, _Topic] = defaultdict(_Topic)

    def warn(self, message: str) -> bool:
        """Log a warning if it is news, and say whether it was."""
        if is_news := bool(self._news(_kind(message), _subjects(message) or [""])):
            warn(message)
        return is_news

    def training(self, report: RoundReport, changes: Sequence[Change] = ()) -> None:
        """Log one line on the round, then its new warnings, then the verdicts that it changed."""
        number = report.server_round
        self._begin(number)
        if report.skipped is None:
            inform(_outcome(report))
        elif not self.warn(f"round {number} kept the model: {report.skipped}"):
            inform(f"round {number} kept the model again")
        if report.undefended is not None:
            self.warn(f"this run is undefended: {report.undefended}")
        self.faults(number, report.rejected, report.silent, report.notes, report.names)
        for sentence in report.memory:
            self.warn(f"round {number}: {sentence}")
        if report.mended:
            layers = some(map(quote, report.mended))
            self.warn(f"raised entries that fell too far in layers that hold variances: {layers}")
        log_changes(changes, report.names)

    def faults(
        self,
        server_round: int,
        rejected: Mapping[NodeId, str],
        silent: Iterable[NodeId],
        notes: Iterable[str],
        names: Mapping[NodeId, str],
    ) -> None:
        """Log what is new among a training or evaluation round's failed replies, and its notes."""
        self._begin(server_round)
        by_reason = defaultdict(list)
        for node, reason in rejected.items():
            by_reason[reason].append(label(node, names.get(node)))
        for reason, nodes in sorted(by_reason.items(), key=lambda item: -len(item[1])):
            details = _subjects(reason)
            faults = {f"{node} {details}": node for node in nodes}
            if new := self._news(f"set aside {_kind(reason)}", faults):
                warn(f"set aside {some(faults[each] for each in new)}: {reason}")
        for note in notes:
            self.warn(note)
        if new := self._news("silent", [label(node, names.get(node)) for node in silent]):
            warn(f"no answer from {some(new)}")

    def _begin(self, server_round: int) -> None:
        """Forget the troubles that have ended, which also bounds what is kept."""
        self._round, oldest = server_round, server_round - _FORGOTTEN_AFTER
        for kind, topic in list(self._topics.items()):
            topic.subjects = {each: last for each, last in topic.subjects.items() if last >= oldest}
            if not topic.subjects and topic.paused_until < oldest:
                del self._topics[kind]

    def _news(self, kind: str, subjects: Iterable[str]) -> list[str]:
        """The subjects to warn of now. One that is held back by a pause stays news."""
        topic, new = self._topics[kind], []
        for subject in subjects:
            if subject in topic.subjects or self._round >= topic.paused_until:
                new += [subject] * (subject not in topic.subjects)
                topic.subjects[subject] = self._round
        if new:
            topic.said += 1
            if topic.said >= _AT_ONCE:
                pause = min(2 ** (topic.said - _AT_ONCE + 1), _LONGEST_PAUSE)
                topic.paused_until = self._round + pause
        return new


def _kind(message: str) -> str:
    """A message without its nodes, quoted text and figures, however many of them it lists."""
    bare = _FIGURE.sub("#", _ALL_QUOTED.sub("#", _NODE.sub("#", message)))
    return _LIST.sub("#", bare).replace("s ", " ").removesuffix("s")  # "1 node" and "2 nodes"


def _subjects(message: str) -> list[str]:
    """The nodes and the quoted names in a message. A quoted sentence counts without its figures."""
    quoted = _QUOTED.findall(_NODE.sub("", message))
    texts = [_FIGURE.sub("#", each) if " " in each else each for each in quoted]
    return [*_NODE.findall(message), *texts]


def _outcome(report: RoundReport) -> str:
    """Such as "round 4: averaged 9 of 10 replies, allowing for 1 attacker"."""
    used, vote, certificate = len(report.weights), report.vote, report.certificate
    asked = len({*report.weights, *report.rejected, *report.silent})
    replies = f"{used:,} of {asked:,}" if asked > used else f"{used:,}"
    line = f"round {report.server_round}: averaged {replies} {'replies' if asked > 1 else 'reply'}"
    is_proved = report.mode != "observe" and not (vote and vote.applied == "offer")
    if certificate is not None and is_proved and report.undefended is None:
        attackers = used - certificate.honest
        line += f", allowing for {counted(attackers, 'attacker') if attackers else 'no attacker'}"
        line += "" if math.isfinite(certificate.ratio) else ", but with no proven bound"
    if report.verified is not None:
        line += f"; the trusted samples {'agree' if report.verified else 'disagree'}"
    if vote is not None:
        line += (
            f"; the nodes voted {'to' if vote.applied == 'offer' else 'not to'} give more weight "
            f"to {_nodes(vote.large, report.names, _IN_THE_LINE)} "
            f"({len(vote.in_favour)} in favour, {vote.needed} needed)"
        )
    if report.distrusted:
        least_first = sorted(report.distrusted, key=report.weights.__getitem__)
        low = '"strict" would give low weight to' if report.mode == "observe" else "low weight for"
        line += f"; {low} {_nodes(least_first, report.names, _IN_THE_LINE)}"
    return line


def log_changes(changes: Sequence[Change], names: Mapping[NodeId, str]) -> None:
    """Warn of new suspects and findings, and say who is cleared. "unusual" is no accusation."""
    by_news = defaultdict(list)
    for change in changes:
        if (change.verdict == "suspect") != (change.before == "suspect"):
            by_news["is now suspect" if change.verdict == "suspect" else _CLEARED].append(change)
        elif change.has_new_finding:
            by_news["has a new finding"].append(change)
    for news in ("is now suspect", "has a new finding", _CLEARED):
        say, group = inform if news == _CLEARED else warn, by_news[news]
        for change in group[:_AT_ONCE]:
            why = "" if news == _CLEARED else f": it {change.evidence}"
            say(f"{label(change.node, names.get(change.node))} {news}{why}")
        if others := [change.node for change in group[_AT_ONCE:]]:
            say(f"likewise {_nodes(others, names)}; node_summary() has the evidence")


def _nodes(nodes: Iterable[NodeId], names: Mapping[NodeId, str], limit: int = 8) -> str:
    return some((label(node, names.get(node)) for node in nodes), limit)
