"""A federation whose clients are real Flower nodes."""

from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from fedrobust.flower.message.receiving import exchange
from fedrobust.lab.app.client import NAME_TAG
from fedrobust.lab.federation import TIMEOUT_SECONDS, Federation
from fedrobust.lab.grid import Nodes
from fedrobust.lab.scenarios.run import federation_options
from fedrobust.lab.scenarios.scenario import Scenario


class RemoteFederation(Federation):
    """Passes the strategy's messages on to nodes that run `client.app`.

    The nodes train, and carry out the attacks that need only their own update. On the way back,
    this drops the replies of drop-outs and carries out the attacks that see all updates.
    """

    is_remote = True

    def __init__(self, grid: Nodes, scenario: Scenario, names: Sequence[str] = ()) -> None:
        super().__init__(**federation_options(scenario))
        self._grid, self._scenario = cast(Grid, grid), scenario
        self.run.client_of.clear()  # Flower chooses the node ids
        self._names = dict(enumerate(names))
        if scenario.fraction < 1 or (names and not all(node.name for node in self.get_nodes())):
            # A seed samples the same clients in every run only if their order is known.
            queries = [Message(RecordDict(), n, MessageType.QUERY) for n in grid.get_node_ids()]
            for reply in exchange(self._grid, queries, TIMEOUT_SECONDS).replies:
                self._identify(reply)

    def get_nodes(self) -> list[SimpleNamespace]:
        """A node that was registered under no name has that of the partition which it claims.

        That is safe only because a scenario vouches for nobody by name.
        """
        nodes: Iterable[Any] = getattr(self._grid, "get_nodes", tuple)()
        names = {node: self._names.get(client) for node, client in self.run.client_of.items()}
        return [
            SimpleNamespace(node_id=n.node_id, name=n.name or names.get(n.node_id)) for n in nodes
        ]

    def _connected(self) -> list[int]:
        unknown = self.task.clients
        return sorted(self._grid.get_node_ids(), key=lambda n: self.run.client_of.get(n, unknown))

    def _identify(self, reply: Message) -> int | None:
        """Remove a reply's name tag, and note whose it is."""
        if not (reply.has_content() and NAME_TAG in reply.content.config_records):
            return None
        client = reply.content.config_records[NAME_TAG].get("client")
        del reply.content[NAME_TAG]
        if type(client) is not int or not 0 <= client < self.task.clients:
            return None
        self.nodes[client] = reply.metadata.src_node_id
        self.run.client_of[self.nodes[client]] = client
        return client

    def _deliver(self, messages: list[Message], timeout: float | None) -> list[Message]:
        replies, by_client = [], {}
        for reply in exchange(self._grid, messages, timeout).replies:
            client = self._identify(reply)
            if client is None or self._answers_in_time(client):
                replies.append(reply)
                if client is not None and not self._sends_garbage(client):
                    by_client[client] = reply
        if by_client and (self._scenario.omniscient_attack or self._scenario.omniscient_poison):
            self._rewrite(dict(sorted(by_client.items())))
        return replies

    def _true_losses(self, messages: list[Message], timeout: float | None) -> list[Message]:
        return exchange(self._grid, messages, timeout).replies

    def _rewrite(self, replies: dict[int, Message]) -> None:
        scenario, model = self._scenario, self.moment.model
        records = (reply.content.array_records["arrays"] for reply in replies.values())
        # Where some sent a batch and others its mean, a mean stands for a batch of copies.
        updates = np.array(np.broadcast_arrays(*map(self.task.from_record, records)))
        sent = self._attacked(
            list(replies),
            updates - model,
            self._poisoner if scenario.omniscient_poison else None,
            self._adversary if scenario.omniscient_attack else None,
        )
        for reply, update in zip(replies.values(), sent, strict=True):
            reply.content["arrays"] = self.task.to_record(model + update)
