"""Carry the vote: ask a round's nodes for their loss on a model, as an ordinary evaluation.

The strategy's own `configure_evaluate` writes the instructions, so clients get whatever they
usually get. The defence decides when to ask, and counts the votes.
"""

import random
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from fedrobust.flower.wrapping.patching import replaced
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import LOSS, Inbox
from fedrobust.screening.npy import Model

if TYPE_CHECKING:
    from fedrobust.flower.bases import Defended

_NO_LOSS = 'the clients\' evaluation fails, or reports no number with "loss" in its name'
# In order of preference, if the clients report several.
_USUAL_NAMES = (LOSS, "eval_loss", "val_loss", "test_loss", "loss")


class Poll(ABC):
    """The evaluations of one round's vote. A subclass sends them through one of Flower's APIs."""

    def __init__(self, defended: "Defended", server_round: int) -> None:
        self.defended, self.server_round = defended, server_round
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
        elif self.can_send():
            inbox.evaluate = partial(self._evaluate, inbox)

    def _evaluate(self, inbox: Inbox, model: Model) -> dict[NodeId, float]:
        """The finite losses. If there are none, `inbox.why_no_vote` says why."""
        is_first = not self._answers
        if _shapes(model) != _shapes(self.run.defence.current or {}):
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
        replies, answers = self.send(asked)
        answers.ignore({*answers.replies, *answers.rejected}.difference(asked))
        self._answers.append({node: (asked[node], replies[node]) for node in answers.replies})
        if is_first:
            self._key = self.run.note_loss(answers)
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
        """Call `configure_evaluate` for every node, and undo what it counts or draws.

        Both requests then differ only in the weights, and later samples are as without a vote.
        """
        everyone = {"fraction_evaluate": 1.0, "min_available_nodes": 0, "min_evaluate_nodes": 0}
        attributes = {name: everyone.get(name, value) for name, value in vars(self.core).items()}
        drawn = random.getstate(), np.random.get_state()  # noqa: NPY002
        try:
            with replaced(self.core, **attributes), self.run.polling():
                return self.configure(model)
        finally:
            random.setstate(drawn[0])
            np.random.set_state(drawn[1])  # noqa: NPY002

    def reply_to(self, node: NodeId, instruction: object) -> Any:
        """The node's reply to this very instruction during the vote, or None. It is used once."""
        for answers in self._answers:
            if node in answers and self.is_same(answers[node][0], instruction):
                return answers.pop(node)[1]
        return None

    @abstractmethod
    def can_send(self) -> bool:
        """Whether the run's timeout is known, and a way to the nodes."""

    @abstractmethod
    def configure(self, model: Model) -> Mapping[NodeId, Any]:
        """What `configure_evaluate` would send to each node."""

    @abstractmethod
    def send(self, instructions: Mapping[NodeId, Any]) -> tuple[Mapping[NodeId, Any], Inbox]:
        """The replies as Flower gives them, and as they were read."""

    @abstractmethod
    def is_same(self, asked: Any, instruction: Any) -> bool:
        """Whether two instructions hold the same model and config."""


def loss_key(inbox: Inbox) -> str | None:
    """The name under which at least half of the nodes that answered report their loss.

    Among several the name decides, since a few nodes could tip a count.
    """
    counts = Counter(
        key
        for reply in inbox.replies.values()
        for key, value in reply.metrics.items()
        if "loss" in key.lower() and _is_number(value)
    )
    keys = [key for key, count in counts.items() if 2 * count >= inbox.received]
    keys.sort(key=lambda key: ("train" in key.lower(), len(key), key))
    return next((key for key in (*_USUAL_NAMES, *keys) if key in keys), None)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _shapes(model: Model) -> dict[str, tuple[int, ...]]:
    return {key: layer.shape for key, layer in model.items()}
