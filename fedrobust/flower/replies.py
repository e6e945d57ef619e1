"""Replies of either Flower API in one form, and the tally of those set aside."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flwr.app import Array

from fedrobust.flower.report import NodeId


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

    @property
    def received(self) -> int:
        """Nodes that answered, with content or with an error."""
        return len(self._senders) + self.failures

    def add(self, reply: Reply) -> bool:
        """Take a node's first reply, and say whether this was it."""
        if reply.node in self._senders:
            self.rejected.setdefault(reply.node, "sent a duplicate reply, which was ignored")
            return False
        self._senders.add(reply.node)
        self.replies[reply.node] = reply
        return True

    def add_failure(self, node: NodeId | None, reason: str) -> None:
        """Count an error reply. A node counts once, however many it sends."""
        if node is None:
            self.failures += 1
        elif node not in self.rejected:
            self.failures += 1
            self.rejected[node] = reason

    def reject(self, node: NodeId, reason: str) -> None:
        """Set a node's reply aside."""
        del self.replies[node]
        self.rejected[node] = reason


class RoundSkipped(Exception):
    """The round cannot give a new model. The message says why."""
