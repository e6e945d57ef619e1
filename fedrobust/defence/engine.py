"""What a run keeps between rounds, whoever drives it: a Flower strategy or a user's own loop."""

import copy
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

from fedrobust.defence import evaluation
from fedrobust.defence.context import Round
from fedrobust.defence.round import Aggregate, run_round
from fedrobust.defence.state import State
from fedrobust.defence.trusted import TrustedSamples
from fedrobust.reporting import logs
from fedrobust.reporting.history import HistoryWriter
from fedrobust.reporting.report import NodeId, NodeSummary, RoundReport, node_id
from fedrobust.reporting.text import matching_ids, quote, some
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.metrics import numbers_in
from fedrobust.screening.npy import Model, Upload, view_if_sound
from fedrobust.screening.settings import Settings, node_names, node_set
from fedrobust.screening.tally import Tally
from fedrobust.screening.uploads import join

PICKLE_VERSION = 2

_AMBIGUOUS = "is ignored, since several ids begin so: {}. Give the whole id"
_UNKNOWN = (
    "is no known node's name or id. A node gets a new id when it restarts without a registered "
    "key. Names come from names={id: name}, or from `flwr supernode register --name`"
)


class Engine:
    """Runs the rounds, and logs, keeps and files their reports."""

    def __init__(self, title: str, settings: Settings) -> None:
        self.settings, self.names = settings, node_names(settings.names)
        self.vouched = node_set(settings.vouched, "vouched")
        self.excluded = node_set(settings.excluded, "excluded")
        self.trusted = None if settings.trusted is None else TrustedSamples(settings.trusted)
        self.writer = None
        if settings.report_path is not None:
            self.writer = HistoryWriter(settings.report_path, title, repr(settings.aggregator))
        self._open_run()

    def _open_run(self) -> None:
        self.state, self.log = State(), logs.Log()
        self.reports: dict[int, RoundReport] = {}
        self.last_round: int | None = None  # `reports` cannot tell, since the user may empty it
        self.current: Model | None = None  # the global model that was last sent out
        self.records: dict[str, Model] = {}  # the last aggregate of each further record
        self.saved_rounds: list[int] = []  # that have a checkpoint
        self._user_model: Callable[[], Any] = lambda: None
        self._connected: dict[NodeId, str | None] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Only built-in values, arrays, public classes and the user's own functions."""
        return {
            "version": PICKLE_VERSION,
            "options": vars(self.settings)
            | {"vouched": self.vouched, "excluded": self.excluded, "names": self.names}
            | {"trusted": self.trusted and self.trusted.source}
            | dict.fromkeys(("report_path", "spool_dir", "checkpoint_dir")),  # kept elsewhere
            "writer": self.writer and vars(self.writer),
            "state": self.state.to_plain(),
            "reports": self.reports,
            "last_round": self.last_round,
            "current": self.current,
            "records": self.records,
            "connected": self._connected,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if stored["version"] > PICKLE_VERSION:
            raise ValueError(
                f"this pickle has version {stored['version']}, but this release of fedrobust "
                f"reads up to version {PICKLE_VERSION}"
            )
        options = dict(stored["options"])
        trusted = options.pop("trusted")
        Engine.__init__(self, "", Settings(**options))
        self.trusted = None if trusted is None else TrustedSamples.of_source(trusted)
        if stored["writer"] is not None:  # It must not touch the file before there is a record.
            self.writer = HistoryWriter.__new__(HistoryWriter)
            vars(self.writer).update(stored["writer"])
        self.state, self.reports = State.from_plain(stored["state"]), stored["reports"]
        self.last_round, self.current = stored["last_round"], stored["current"]
        self._connected, self.records = stored["connected"], stored.get("records", {})

    def restart(self) -> None:
        """Begin a new run, if there has been one: fresh reports, memory and history."""
        if self.last_round is None:
            return
        self._open_run()
        if self.writer is not None:
            self.writer.restart()

    def register(self, connected: Mapping[NodeId, str | None]) -> None:
        """Note the nodes that are connected, with the names that the operator registered."""
        self._connected = dict(connected)

    def name_of(self, node: NodeId) -> str | None:
        """The name that the operator has given a node. What a node calls itself never counts."""
        return self.names.get(node) or self._connected.get(node)

    def is_excluded(self, node: NodeId) -> bool:
        """Whether the user has shut this node out."""
        return self._is_listed(node, self.excluded)

    def is_vouched(self, node: NodeId) -> bool:
        """Whether the user knows this node to be honest."""
        return self._is_listed(node, self.vouched)

    def _is_listed(self, node: NodeId, listed: set[NodeId]) -> bool:
        """By its id, its name, or a short id that fits no other node."""
        if not listed:
            return False
        name, text = self.name_of(node), str(node)
        spellings = (node, text) if name is None else (node, text, name, node_id(name))
        beginnings = listed & {node_id(text[:length]) for length in range(len(text))}
        return not listed.isdisjoint(spellings) or any(
            matching_ids(short, [node]) and matching_ids(short, self._known([node])) == [node]
            for short in beginnings
        )

    def _known(self, more: Iterable[NodeId]) -> set[NodeId]:
        return {*self.names, *self._connected, *self.state.nodes, *more}

    def begin(self, arrays: Upload, user_model: Callable[[], Any]) -> None:
        """Note the model being sent out, and how to show it to a `trusted` function."""
        self.current, self._user_model = view_if_sound(arrays), user_model

    def train(self, server_round: int, inbox: Inbox) -> Aggregate | None:
        """Aggregate a training round. None means that the model is kept."""
        vouched, excluded = self._apply_lists(inbox)
        trusted = self.trusted.draw(server_round, self._user_model()) if self.trusted else None
        known = (*inbox.replies, *inbox.rejected, *inbox.silent, *excluded)
        names = {node: name for node in known if (name := self.name_of(node))}
        further = join(self.records, None)
        inputs = (self.current or {}, self.settings, self.state, trusted, vouched, excluded, names)
        this = Round(server_round, inbox, *inputs, further, self.saved_rounds)
        aggregate, report, self.state, changes = run_round(this)
        report = evaluation.after_training(self, report, aggregate)
        scales = {sys.intern(key): scale for key, scale in report.scales.items()}
        self.last_round = server_round
        self.reports.pop(server_round, None)
        self.reports[server_round] = replace(report, scales=scales)  # packed, as it is unread
        if len(self.reports) > (self.settings.max_reports or len(self.reports)):
            del self.reports[next(iter(self.reports))]
        self.log.training(report, changes)
        self.file(lambda writer: writer.write_round(report))
        return aggregate

    def evaluate(self, server_round: int, inbox: Inbox) -> Tally | None:
        """Aggregate a round of evaluation. None means that it has no result."""
        vouched, _ = self._apply_lists(inbox)
        return evaluation.evaluate(self, server_round, inbox, vouched) if inbox.asked else None

    def node_summary(self) -> dict[NodeId, NodeSummary]:
        """Each node's record over the rounds so far, least trusted first."""
        return evaluation.summaries(self)

    def _apply_lists(self, inbox: Inbox) -> tuple[set[NodeId], set[NodeId]]:
        """Drop the excluded nodes' replies. Returns the vouched and the excluded, by id."""
        vouched, excluded = self._ids("vouched", inbox), self._ids("excluded", inbox)
        inbox.ignore(excluded)
        return vouched - excluded, excluded

    def _ids(self, option: str, inbox: Inbox) -> set[NodeId]:
        """The nodes that a list means. An entry that fits none, or several, is warned of."""
        listed = node_set(getattr(self, option), option)
        if not listed:
            return listed
        nodes = self._known([*inbox.replies, *inbox.rejected, *inbox.silent])
        named = {node: node_id(name) for node in nodes if (name := self.name_of(node))}
        ids = (listed & nodes) | {node for node, name in named.items() if name in listed}
        for entry in sorted(listed.difference(nodes, named.values()), key=str):
            meant = matching_ids(entry, nodes)
            ids.add(meant[0] if len(meant) == 1 else entry)
            if len(meant) != 1:
                problem = _AMBIGUOUS.format(some(sorted(meant, key=str))) if meant else _UNKNOWN
                inbox.notes.append(f"{option} holds {quote(entry)}, which {problem}")
        return ids

    def latest(self) -> RoundReport | None:
        """The last round's report, as a copy, so that reading it leaves the kept one packed."""
        report = next(reversed(self.reports.values()), None)
        return None if report is None else copy.copy(report)

    def headline(self) -> dict[str, float]:
        """The figures of the last training round that join its metrics."""
        return evaluation.headline(self)

    def note_server_evaluation(self, server_round: int, metrics: Mapping[str, Any]) -> None:
        """File what the server's own evaluation returned."""
        self.file(lambda writer: writer.write_server_evaluation(server_round, numbers_in(metrics)))

    def file(self, write: Callable[[HistoryWriter], None]) -> None:
        """Write to the history file, if there is one."""
        if self.writer is None:
            return
        try:
            write(self.writer)
        except OSError as error:  # a full disk should cost the record, not the training
            self.log.warn(f"could not write to report_path: {error}")
