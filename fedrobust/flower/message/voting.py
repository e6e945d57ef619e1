"""The vote's evaluations in the message API."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, cast

from flwr.app import ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedrobust.flower.bases import Defended
from fedrobust.flower.message.receiving import exchange
from fedrobust.flower.message.rounds import Messages
from fedrobust.flower.records import to_record
from fedrobust.flower.run import Run, loop_variables
from fedrobust.flower.voting import Poll
from fedrobust.reporting.report import NodeId
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.npy import Model


class MessagePoll(Poll):
    """Asks through our `start`, or else with the timeout and config of the `start` that runs."""

    def __init__(self, defended: Defended, server_round: int, grid: Grid) -> None:
        super().__init__(defended, server_round)
        self._grid, started = grid, self.run.started
        self._loop = loop_variables("start") if started is None else {}
        given = self._loop.get("evaluate_config") if started is None else started.evaluate_config
        self._config = self.run.evaluate_config or given or ConfigRecord()

    def can_send(self) -> bool:
        return bool(self._loop or (self.run.started and self.run.started.ask))

    def configure(self, model: Model) -> dict[NodeId, Message]:
        arguments = (self.server_round, to_record(model), copy.deepcopy(self._config), self._grid)
        messages = cast(Strategy, self.defended).configure_evaluate(*arguments)
        return {each.metadata.dst_node_id: each for each in messages}

    def send(self, instructions: Mapping[NodeId, Any]) -> tuple[Mapping[NodeId, Any], Inbox]:
        if self.run.started and self.run.started.ask:
            replies = self.run.started.ask(instructions.values())
        else:
            replies = exchange(self._grid, instructions.values(), self._loop["timeout"]).replies
        read = Messages(self.defended, "evaluate", self.server_round, replies)
        return read.messages, read.inbox

    def is_same(self, asked: Message, instruction: Message) -> bool:
        is_same_kind = asked.metadata.message_type == instruction.metadata.message_type
        return is_same_kind and asked.content == instruction.content


def without_answered(run: Run, messages: Iterable[Message]) -> tuple[list[Message], list[Message]]:
    """The messages that have to be sent, and the replies that the vote has to the others."""
    unanswered, replies = [], []
    for message in messages:
        if run.poll and (reply := run.poll.reply_to(message.metadata.dst_node_id, message)):
            replies.append(reply)
        else:
            unanswered.append(message)
    return unanswered, replies
