"""Replies of either Flower API in one form, and the tally of those set aside."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import dataclass, field

from fedrobust.reporting.report import FAILED, NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.npy import Model, Upload

# A legacy result's count and loss are screened with its metrics, under names no metric has.
COUNT = "(num_examples)"
LOSS = "(loss)"


@dataclass(frozen=True, slots=True)
class Reply:
    """What one node sent, still unchecked."""

    node: NodeId
    arrays: Upload
    metrics: Mapping[str, object]


@dataclass
class Inbox:
    """A round's replies. Screening moves nodes from `replies` to `rejected`."""

    count_key: str
    needs_count: bool = False  # even if most replies have none
    tolerates_failures: bool = True
    replies: dict[NodeId, Reply] = field(default_factory=dict)
    rejected: dict[NodeId, str] = field(default_factory=dict)
    silent: list[NodeId] = field(default_factory=list)  # sampled, but never answered
    connected: int | None = None  # nodes that could have been sampled, if known
    notes: list[str] = field(default_factory=list)
    advice: dict[str, str] = field(default_factory=dict)  # notes that a run gives once, by topic
    signs: dict[str, dict[NodeId, float]] = field(default_factory=dict)  # seen on the way in
    keep: Callable[[Model], Model] = dict  # where what `decode` makes of a reply goes
    evaluate: Callable[[Model], Mapping[NodeId, object]] | None = None  # each replier's loss
    why_no_vote: str = "the nodes cannot be asked to evaluate a model"  # if there is no `evaluate`
    equal_weights: bool = False  # under "observe", where privacy's noise assumes them
    unnamed_error: str | None = None  # the first error that names no node
    _failed: set[NodeId] = field(default_factory=set)
    _senders: set[NodeId] = field(default_factory=set)
    _unnamed: int = 0

    @property
    def received(self) -> int:
        """Nodes that answered, with content or with an error."""
        return len(self._senders) + self._unnamed

    @property
    def _unheard(self) -> int:
        """Silent nodes, less those that an error with no sender's name may stand for."""
        return max(len(self.silent) - self._unnamed, 0)

    @property
    def asked(self) -> int:
        """Nodes that took part in the round, whether or not they answered."""
        return self.received + self._unheard

    @property
    def failures(self) -> int:
        """Nodes that answered with an error, or not at all."""
        return len(self._failed) + self._unnamed + self._unheard

    def add(self, reply: Reply) -> bool:
        """Take a node's first reply, and say whether this was it."""
        if is_first := self._admit(reply.node):
            self.replies[reply.node] = reply
        return is_first

    def refuse(self, node: NodeId, reason: str) -> None:
        """Count a reply that is not worth reading."""
        if self._admit(node):
            self.rejected[node] = reason

    def add_failure(self, node: NodeId, reason: object) -> None:
        """Count an error reply. A node counts once, however many replies it sends."""
        if self._admit(node):
            self._failed.add(node)
            self.rejected[node] = f"{FAILED} {quote(reason, 200)}"

    def add_unnamed_failures(self, reasons: Sequence[object]) -> None:
        """Count the errors that cannot be put down to a node."""
        if reasons:
            self._unnamed += len(reasons)
            self.unnamed_error = quote(reasons[0], 200)
            self.notes.append(f"{len(reasons)} failures name no node: {self.unnamed_error}")

    def add_silent(self, node: NodeId) -> None:
        """Count a sampled node as failed, unless it has answered. Add the answers first."""
        if node not in self._senders:
            self.silent.append(node)

    def ignore(self, nodes: Set[NodeId]) -> None:
        """Drop every trace of these nodes, as if they had not been sampled."""
        for node in nodes & self._senders:
            self.replies.pop(node, None)
            self.rejected.pop(node, None)
        self._senders -= nodes
        self._failed -= nodes
        self.silent = [node for node in self.silent if node not in nodes]

    def _admit(self, node: NodeId) -> bool:
        if node in self._senders:
            self.rejected.setdefault(node, "sent a duplicate reply, which was ignored")
            return False
        self._senders.add(node)
        return True

    def reject(self, node: NodeId, reason: str) -> None:
        """Set a node's reply aside."""
        del self.replies[node]
        self.rejected[node] = reason


class RoundSkipped(Exception):
    """The round cannot give a new model. The message says why."""
