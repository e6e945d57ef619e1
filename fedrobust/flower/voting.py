"""Carry the vote: ask a round's nodes for their loss on a model, as an ordinary evaluation.

The strategy's own `configure_evaluate` writes the instructions, so clients get whatever they
usually get. The defence decides when to ask, and counts the votes.
"""

import random
import threading
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from logging import INFO, LogRecord, getLogger
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from flwr.app import Message

from fedrobust.defence.state import State
from fedrobust.flower.wrapping.patching import replaced
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import LOSS, Inbox
from fedrobust.screening.npy import Model, shapes_of

if TYPE_CHECKING:
    from fedrobust.flower.bases import Defended
    from fedrobust.flower.rounds import Replies

Send: TypeAlias = Callable[[list[Any]], Any]  # instructions to replies

_NO_LOSS = 'the clients\' evaluation fails, or reports no number with "loss" in its name'
# In order of preference, if the clients report several.
_USUAL_NAMES = (LOSS, "eval_loss", "val_loss", "test_loss", "loss")


class Poll:
    """The evaluations of one round's vote, in the terms of either of Flower's APIs.

    `configure` gives what `configure_evaluate` would send to each node for a model, and `read`
    reads what `send` brings back for it. There is no `send` until the run's timeout is known.
    """

    send: Send | None = None

    def __init__(
        self,
        defended: "Defended",
        server_round: int,
        configure: Callable[[Model], Mapping[NodeId, Any]],
        read: "Callable[[Any], Replies[Any]]",
    ) -> None:
        self.server_round, self._configure, self._read = server_round, configure, read
        self.run, self.core = defended._fedrobust_run, defended._fedrobust_core
        self._key: str | None = None  # the loss's name, which the first evaluation settles
        self._voters: set[NodeId] = set()  # that gave a loss in it
        self._answers: list[dict[NodeId, tuple[Any, Any]]] = []  # instructions with their replies

    def offer(self, inbox: Inbox) -> None:
        """Let the defence hold a vote in this round, or tell it why it cannot."""
        if not getattr(self.core, "fraction_evaluate", 1):
            inbox.why_no_vote = "fraction_evaluate is 0"
        elif self.run.defence.state.lacks_loss:
            inbox.why_no_vote = _NO_LOSS
        elif self.send is not None:
            inbox.evaluate = partial(self._evaluate, inbox, self.send)

    def _evaluate(self, inbox: Inbox, send: Send, model: Model) -> dict[NodeId, float]:
        """The finite losses. If there are none, `inbox.why_no_vote` says why."""
        is_first = not self._answers
        if shapes_of(model) != shapes_of(self.run.defence.current or {}):
            inbox.why_no_vote = "the clients reply with other layers than they are sent"
            return {}
        try:
            instructions = self._instructions(model)
        except Exception as error:  # It may need what aggregate_train has yet to set.
            inbox.why_no_vote = f"configure_evaluate raised {quote(repr(error), 200)}"
            return {}
        # A node without a first loss has no vote, and must not hold the round up a second time.
        voters = inbox.replies.keys() if is_first else self._voters
        asked = {node: instructions[node] for node in sorted(voters & instructions.keys(), key=str)}
        if not asked:
            inbox.why_no_vote = "the strategy asks none of this round's nodes to evaluate"
            return {}
        received = self._read(send(list(asked.values())))
        replies, answers = received.originals, received.inbox
        answers.ignore({*answers.replies, *answers.rejected}.difference(asked))
        self._answers.append({node: (asked[node], replies[node]) for node in answers.replies})
        if is_first:
            self._key = note_loss(self.run.defence.state, answers)
        losses = {}
        for node, reply in answers.replies.items():
            loss = None if self._key is None else reply.metrics.get(self._key)
            with suppress(OverflowError):  # an integer beyond any float
                if _is_number(loss) and isfinite(value := float(loss)):  # type: ignore[arg-type]
                    losses[node] = value
        self._voters = set(losses)
        if not losses:
            inbox.why_no_vote = _NO_LOSS
        return losses

    def _instructions(self, model: Model) -> Mapping[NodeId, Any]:
        """Call `configure_evaluate` for every node, and undo what it counts, draws or logs.

        Both requests then differ only in the weights, and later samples are as without a vote.
        """

        def is_shown(record: LogRecord) -> bool:
            return record.levelno > INFO or record.thread != thread

        everyone = {"fraction_evaluate": 1.0, "min_available_nodes": 0, "min_evaluate_nodes": 0}
        attributes = {name: everyone.get(name, value) for name, value in vars(self.core).items()}
        thread, logger = threading.get_ident(), getLogger("flwr")
        polling = replaced(self.run, phase="evaluate")  # so that no sample is noted
        with replaced(self.core, **attributes), polling, ExitStack() as undo:
            undo.callback(random.setstate, random.getstate())
            undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
            undo.callback(logger.removeFilter, is_shown)
            logger.addFilter(is_shown)  # It would claim to have sampled every node.
            return self._configure(model)

    def reply_to(self, node: NodeId, instruction: object) -> Any:
        """The node's reply to this very instruction during the vote, or None. It is used once."""
        for answers in self._answers:
            if node in answers and _request(answers[node][0]) == _request(instruction):
                return answers.pop(node)[1]
        return None


def _request(instruction: Any) -> object:
    """The model and the config in a `Message`, or in a legacy pair of a proxy and its `Ins`."""
    if isinstance(instruction, Message):
        return instruction.metadata.message_type, instruction.content
    return instruction[1]


def note_loss(state: State, inbox: Inbox) -> str | None:
    """The name under which at least half of the nodes that answered report their loss.

    Among several the name decides, since a few nodes could tip a count. Without one there is no
    vote until one shows.
    """
    counts = Counter(
        key
        for reply in inbox.replies.values()
        for key, value in reply.metrics.items()
        if "loss" in key.lower() and _is_number(value)
    )
    keys = [key for key, count in counts.items() if 2 * count >= inbox.received]
    keys.sort(key=lambda key: ("train" in key.lower(), len(key), key))
    if inbox.received:
        state.lacks_loss = not keys
    return next((key for key in (*_USUAL_NAMES, *keys) if key in keys), None)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
