"""The lab's runner: train a task under attack, through a Flower strategy or a plain rule.

In each round the server samples clients, they train, some drop out, the adversary rewrites its
part of the updates, and the server aggregates what arrives. The server never learns who attacks.
Where clients claim unequal numbers of examples they also evaluate, so that `FedRobust` can vote.
"""

import logging
import random
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, cast

import numpy as np
from flwr.app import ArrayRecord, Message, MessageType, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedrobust.defence.defence import Reporting
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.adversary import (
    AGAINST,
    FOR,
    GARBAGE,
    HONEST,
    SILENT,
    Adversary,
    Poisoner,
    Turn,
)
from fedrobust.lab.attacks.mods import cut_short
from fedrobust.lab.attacks.scene import Moment, Rule
from fedrobust.lab.grid import allow_messages_outside_a_run, flower_log_from, own_global_random
from fedrobust.lab.replies import evaluated, trained
from fedrobust.lab.snapshot import Snapshot
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.task import Schedule, Task, value_in
from fedrobust.reporting.report import NodeId, NodeSummary, RoundReport

Server: TypeAlias = Strategy | Rule

TIMEOUT_SECONDS = 300  # that a round waits for real nodes
_DIVERGED = 1e4  # A plain rule is not run once a weight is this large, as it would soon overflow.
_UNEQUAL = 1.25  # No vote is held among sizes within this factor, so no time goes on evaluation.


@dataclass
class Run:
    """A run so far. Only our strategies give `reports`, and at the end a `summary`."""

    task: Task
    flat_model: Vector
    client_of: dict[int, int]  # by node id
    rounds_done: int = 0
    scores: dict[int, float] = field(default_factory=dict)  # by round
    reports: dict[int, RoundReport] = field(default_factory=dict)  # by round
    summary: dict[NodeId, NodeSummary] = field(default_factory=dict)
    attacked: dict[int, list[int]] = field(default_factory=dict)  # a node's rounds of attack
    attackers: set[int] = field(default_factory=set)  # node ids, also if never sampled
    evaluations: int = 0  # how many times a client was asked to evaluate a model
    crash: str | None = None

    @property
    def model(self) -> ArrayRecord:
        return self.task.to_record(self.flat_model)

    @property
    def outcome(self) -> float:
        """The final accuracy, or the mean error of all rounds."""
        return self.task.outcome(list(self.scores.values()))


Observer: TypeAlias = Callable[[Run], object]


class Federation:
    """The clients of one run. To a strategy, it is the `Grid`.

    Parameters
    ----------
    sampled : int, optional
        How many clients train in a round. By default all, or as many as the strategy asks.
    dropout : float, or a function of the round
        The chance that a sampled client never answers. Attackers always answer.
    poisoner : Poisoner, optional
        Spoils samples inside honest batches.
    averaged : bool
        Clients send the mean of their batch, and not the batch.

    Attributes
    ----------
    nodes : list of int
        Each client's node id. The ids are random, so they give no role away.
    moment : Moment
        The present round, and the model that it starts from.
    """

    is_remote = False  # whether a real Flower run delivers the messages

    def __init__(
        self,
        task: Task,
        adversary: Adversary | None = None,
        *,
        sampled: int | None = None,
        dropout: Schedule = 0.0,
        poisoner: Poisoner | None = None,
        averaged: bool = False,
        seed: int = 0,
    ) -> None:
        if sampled is not None and not 1 <= sampled <= task.clients:
            raise ValueError(f"sampled must be from 1 to {task.clients}, not {sampled}")
        self.task, self._adversary = task, adversary or Adversary(SILENT, ())
        self._sampled, self._dropout, self._seed = sampled, dropout, seed
        self._poisoner, self._averaged = poisoner, averaged
        rng = generator(seed, Stream.NODE_IDS)
        self.nodes: list[int] = rng.integers(2, 2**63, task.clients).tolist()
        self.run = Run(task, task.initial, {node: c for c, node in enumerate(self.nodes)})
        self.moment = Moment(1, task.initial, np.zeros_like(task.initial), task.shapes)
        self._server_updates: Matrix | None = None
        self._asked: dict[int, Message] = {}  # this round's instructions, by node id
        self._sent: dict[int, tuple[Vector, Message]] = {}  # each client's latest answer to them
        self._probe: Server | None = None
        self._snapshot: Snapshot | None = None  # of the probe in this round
        self._probed: list[tuple[weakref.ref[Matrix], Vector]] = []  # this round's trials
        self._proved: Vector | None = None  # this round's model without a vote, if liars need it

    def train(
        self,
        server: Server,
        rounds: int,
        *,
        probe: Rule | None = None,
        observer: Observer | None = None,
        score_every: int | None = 1,
    ) -> Run:
        """Run the rounds, and call `observer` after each.

        `server` is a strategy of Flower's message API, whose sampling this sets, or a function
        from the updates to the model's step. Adaptive attackers try their replies on `probe`,
        which must keep no state. By default that is the function itself, or for our strategies a
        copy with all that they remember. The copy holds no vote, and so gives the proved model.
        """
        if self.run.rounds_done:
            raise RuntimeError("a Federation runs once: make a new one, with a new task")

        def finish(server_round: int, model: Vector) -> float | None:
            self._advance(server_round, model)
            is_scored = score_every and (server_round % score_every == 0 or server_round == rounds)
            score = self.task.score(model, server_round) if is_scored else None
            if score is not None:
                self.run.scores[server_round] = score
            if isinstance(server, Reporting):
                self.run.reports = server.reports
            if observer is not None and server_round:
                observer(self.run)
            return score

        if not self.is_remote:
            allow_messages_outside_a_run()
        level = logging.WARNING if self.is_remote else logging.ERROR  # Flower logs a lot
        # A ruined model overflows, which is a result and no fault.
        with flower_log_from(level), own_global_random(), np.errstate(all="ignore"):
            is_foreign = isinstance(server, Strategy) and not isinstance(server, Reporting)
            self._probe = probe or (None if is_foreign else server)
            if isinstance(server, Strategy):
                self._train_strategy(server, rounds, finish)
            else:
                self._train_rule(server, rounds, finish)
        if isinstance(server, Reporting):
            self.run.summary = server.node_summary()
        return self.run

    def server_updates(self) -> Matrix:
        """This round's updates on the server's own data, shape (m, d)."""
        if self._server_updates is None:
            moment = self.moment
            self._server_updates = self.task.server_updates(moment.model, moment.server_round)
        return self._server_updates

    def trusted(self, server_round: int, arrays: ArrayRecord) -> ArrayRecord:
        """The same as models, for a strategy's `trusted` keyword."""
        return self.task.to_record(self.moment.model + self.server_updates())

    def get_node_ids(self) -> list[int]:
        # Flower's strategies sample from this list at once, with Python's global generator.
        random.seed(f"{self._seed} {self.moment.server_round}")
        return self._connected()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        if not (asked := list(messages)):
            return []
        if asked[0].metadata.message_type == MessageType.EVALUATE:
            self.run.evaluations += len(asked)
            return _by_node(self._evaluations(asked, timeout))
        self._asked = {message.metadata.dst_node_id: message for message in asked}
        self._sent = {}
        replies = _by_node(self._deliver(asked, timeout))
        if self._adversary.vote in (FOR, AGAINST) and isinstance(self._probe, Reporting):
            self._proved = self._trial(replies)
        return replies

    def _train_strategy(
        self, strategy: Strategy, rounds: int, finish: Callable[[int, Vector], float | None]
    ) -> None:
        def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
            score = finish(server_round, self.task.from_record(arrays))
            return None if score is None else MetricRecord({self.task.metric: score})

        self._prepare(strategy)
        grid = cast(Grid, self)
        try:
            strategy.start(grid, self.run.model, rounds, TIMEOUT_SECONDS, evaluate_fn=evaluate)
        except ValueError as error:
            # Flower's strategies do not survive unreadable bytes. Any other error is a bug.
            if isinstance(strategy, Reporting) or self._adversary.name != GARBAGE:
                raise
            self.run.crash = f"crashed in round {self.run.rounds_done + 1}: {error}"

    def _train_rule(
        self, rule: Rule, rounds: int, finish: Callable[[int, Vector], float | None]
    ) -> None:
        if self._adversary.name == GARBAGE:
            raise ValueError("garbage is made of bytes, so it needs a strategy and not a function")
        model = self.task.initial
        finish(0, model)
        for server_round in range(1, rounds + 1):
            if np.abs(model).max() < _DIVERGED:
                nodes = random.sample(self.get_node_ids(), self._sampled or self.task.clients)
                _, updates = self._answers(sorted(self.run.client_of[node] for node in nodes))
                # An adaptive attacker has already run the rule on what it sends.
                known = [step for sent, step in self._probed if sent() is updates]
                if len(updates):
                    step = known[0] if known and self._probe is rule else rule(updates)
                    model = model + step.astype(model.dtype)
            finish(server_round, model)

    def _prepare(self, strategy: Strategy) -> None:
        sampler = _sampler_of(strategy)
        if self._sampled is not None:
            # Half a client more, since Flower rounds down.
            sampler.fraction_train = min((self._sampled + 0.5) / self.task.clients, 1.0)
            sampler.min_train_nodes = min(sampler.min_train_nodes, self._sampled)
            sampler.min_evaluate_nodes = min(sampler.min_evaluate_nodes, self._sampled)
        # The task scores the model on the server, so clients evaluate only for the sake of a vote.
        may_vote = isinstance(strategy, Reporting) and self.task.has_losses and self._is_unequal()
        sampler.fraction_evaluate *= sampler.fraction_train if may_vote else 0.0

    def _is_unequal(self) -> bool:
        sizes = [*map(self.task.examples, range(self.task.clients))]
        return self._adversary.claim is not None or max(sizes) > _UNEQUAL * min(sizes)

    def _advance(self, rounds_done: int, model: Vector) -> None:
        self.run.flat_model, self.run.rounds_done = model, rounds_done
        self.moment = Moment(rounds_done + 1, model, model - self.moment.model, self.task.shapes)
        self._server_updates, self._snapshot, self._probed = None, None, []
        if rounds_done:
            self.run.attackers |= {self.nodes[c] for c in self._adversary.attackers(rounds_done)}

    def _connected(self) -> list[int]:
        return list(self.nodes)

    def _deliver(self, messages: list[Message], timeout: float | None) -> list[Message]:
        asked = sorted(self.run.client_of[each.metadata.dst_node_id] for each in messages)
        return self._replies(*self._answers(asked))

    def _replies(self, clients: Sequence[int], updates: Matrix) -> list[Message]:
        return [*map(self._reply, clients, updates)]

    def _reply(self, client: int, update: Vector) -> Message:
        """Most replies are the same in all of a round's trials, and are made only once."""
        if client not in self._sent or not np.array_equal(self._sent[client][0], update):
            arrays = self.task.to_record(self.moment.model + update)
            arrays = cut_short(arrays) if self._sends_garbage(client) else arrays
            message, metrics = self._asked[self.nodes[client]], self.task.metrics(client)
            self._sent[client] = update, trained(message, arrays, self._claim(client), metrics)
        return self._sent[client][1]

    def _claim(self, client: int) -> int:
        claim = self._adversary.claim if self._is_attacker(client) else None
        return self.task.examples(client) if claim is None else claim

    def _evaluations(self, messages: list[Message], timeout: float | None) -> list[Message]:
        """Whoever drops out of a round does not evaluate in it either."""
        honest, lies = [], []
        for message in messages:
            client = self.run.client_of.get(message.metadata.dst_node_id)
            if client is not None and not self._answers_in_time(client):
                continue
            if client is None or self._adversary.vote == HONEST or not self._is_attacker(client):
                honest.append(message)
            elif self._proved is not None:
                lies.append(
                    evaluated(message, self._claim(client), self._lie(message, self._proved))
                )
        return self._true_losses(honest, timeout) + lies

    def _lie(self, message: Message, proved: Vector) -> float:
        """A loss that is highest for the proved model to vote for the offer, or else lowest."""
        distance = float(np.linalg.norm(self._model_in(message) - proved))
        return 1 / (1 + distance) if self._adversary.vote == FOR else 1 + distance

    def _true_losses(self, messages: list[Message], timeout: float | None) -> list[Message]:
        replies, sent = [], None
        for message in messages:
            if sent is not message.content:  # One request's messages usually share their model.
                sent, model = message.content, self._model_in(message)
            client = self.run.client_of[message.metadata.dst_node_id]
            loss = self.task.loss(model, self.moment.server_round, client)
            replies.append(evaluated(message, self._claim(client), loss))
        return replies

    def _model_in(self, message: Message) -> Vector:
        return self.task.from_record(message.content.array_records["arrays"])

    def _is_attacker(self, client: int) -> bool:
        return client in self._adversary.attackers(self.moment.server_round)

    def _sends_garbage(self, client: int) -> bool:
        return self._adversary.name == GARBAGE and self._is_attacker(client)

    def _answers_in_time(self, client: int) -> bool:
        if self._is_attacker(client):
            return self._adversary.name != SILENT
        server_round = self.moment.server_round
        chance = value_in(self._dropout, server_round)
        if not chance:
            return True
        return generator(self._seed, Stream.DROPOUT, server_round, client).random() >= chance

    def _mislabelled(self, client: int) -> int:
        samples = self.task.samples or 1
        if self._is_attacker(client) and self._adversary.name == "label-flip":
            return samples
        return self._poisoner.mislabelled(client, samples) if self._poisoner else 0

    def _answers(self, asked: Sequence[int]) -> tuple[list[int], Matrix]:
        """Who of these clients answers, and with which updates."""
        mislabelled = [*map(self._mislabelled, asked)]
        updates = self._adversary.train(self.task, self.moment, asked, mislabelled)
        rows = [row for row, client in enumerate(asked) if self._answers_in_time(client)]
        clients = [asked[row] for row in rows]
        updates = updates if len(rows) == len(asked) else updates[rows]
        return clients, self._attacked(clients, updates, self._poisoner, self._adversary)

    def _attacked(
        self,
        clients: Sequence[int],
        updates: Matrix,
        poisoner: Poisoner | None,
        adversary: Adversary | None,
    ) -> Matrix:
        is_attacker = np.array([*map(self._is_attacker, clients)], dtype=bool)
        for client in np.array(clients)[is_attacker]:
            self.run.attacked.setdefault(self.nodes[client], []).append(self.moment.server_round)
        turn = Turn(self.moment, clients, is_attacker, lambda sent: self._try(clients, sent))
        is_sound = np.isfinite(updates).all()  # once the model is ruined there is nothing to study
        if poisoner and is_sound:
            updates = poisoner.taint(updates, turn)
        updates = self._as_sent(updates)
        return adversary.forge(updates, turn) if adversary and is_sound else updates

    def _as_sent(self, updates: Matrix) -> Matrix:
        return updates.mean(axis=1) if self._averaged and updates.ndim == 3 else updates

    def _try(self, clients: Sequence[int], updates: Matrix) -> Vector:
        """The step that the server would make of these clients' updates."""
        if self._probe is None:
            raise ValueError("an adaptive attack on this strategy needs a probe")
        if not isinstance(self._probe, Strategy):
            self._probed.append((weakref.ref(updates), self._probe(self._as_sent(updates))))
            return self._probed[-1][1]
        replies = _by_node(self._replies(clients, self._as_sent(updates)))
        return self._trial(replies) - self.moment.model

    def _trial(self, replies: list[Message]) -> Vector:
        """The model that a copy of the strategy makes of these replies, with no vote."""
        self._snapshot = self._snapshot or Snapshot(cast(Strategy, self._probe), outside=self)
        strategy = self._snapshot.copy()
        _sampler_of(strategy).fraction_evaluate = 0.0
        with flower_log_from(logging.CRITICAL):
            arrays, _ = strategy.aggregate_train(self.moment.server_round, replies)
        return self.task.from_record(arrays or self.run.model)


def _sampler_of(strategy: Strategy) -> Any:
    return getattr(strategy, "strategy", strategy)  # inside a wrapper


def _by_node(replies: Iterable[Message]) -> list[Message]:
    """Node ids are random, so this order is repeatable and gives no role away."""
    return sorted(replies, key=lambda reply: reply.metadata.src_node_id)
