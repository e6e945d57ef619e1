"""Replies of either Flower API in one form, and the tally of those set aside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flwr.app import Array

from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote

# A legacy result's count and loss are screened with its metrics, under names that none will have.
COUNT = "(num_examples)"
LOSS = "(loss)"


@dataclass(frozen=True, slots=True)
class Reply:
    """What one node sent, still unchecked."""

    node: NodeId
    arrays: Mapping[str, Array | bytes]
    metrics: Mapping[str, object]


@dataclass
class Inbox:
    """A round's replies. Screening moves nodes from `replies` to `rejected`."""

    count_key: str
    required: tuple[str, ...] = ()  # metrics without which a reply is malformed
    tolerates_failures: bool = True
    replies: dict[NodeId, Reply] = field(default_factory=dict)
    rejected: dict[NodeId, str] = field(default_factory=dict)
    failures: int = 0
    notes: list[str] = field(default_factory=list)
    _senders: set[NodeId] = field(default_factory=set)
    _unnamed: int = 0

    @property
    def received(self) -> int:
        """Nodes that answered, with content or with an error."""
        return len(self._senders) + self._unnamed

    def add(self, reply: Reply) -> bool:
        """Take a node's first reply, and say whether this was it."""
        if is_first := self._admit(reply.node):
            self.replies[reply.node] = reply
        return is_first

    def add_failure(self, node: NodeId, reason: object) -> None:
        """Count an error reply. A node counts once, however many replies it sends."""
        if self._admit(node):
            self.failures += 1
            self.rejected[node] = f"failed with error {quote(reason, 200)}"

    def add_unnamed_failures(self, reasons: Sequence[object]) -> None:
        """Count the errors that cannot be put down to a node."""
        if reasons:
            self.failures += len(reasons)
            self._unnamed += len(reasons)
            self.notes.append(f"{len(reasons)} failures name no node: {quote(reasons[0], 200)}")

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
