"""The paper's strong adversary: it sits between the nodes and the strategy, and sees all."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
from flwr.app import Message

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.catalogue import forge
from fedrobust.lab.attacks.mods import GARBAGE
from fedrobust.lab.attacks.poisons import POISONS, poison
from fedrobust.lab.client import NAME_TAG
from fedrobust.lab.grid import Nodes
from fedrobust.lab.tasks.task import Stream, Task, generator

Batches = dict[int, Matrix]  # each client's updates, shape (n, d); a plain reply has n = 1
BatchRule = Callable[[Sequence[Matrix]], Vector]

# Multiples of a poison's usual strength that an adaptive poisoner tries, on both sides.
_POISON_FACTORS = [sign * 2.0**power for power in (-7, -5, -3, -2, -1, 0, 1, 3) for sign in (1, -1)]


class Adversary:
    """A grid that carries out omniscient attacks on the replies that pass through it.

    Attributes
    ----------
    client_of : dict
        The client number of each node that has replied. For the report, never the defence.
    """

    def __init__(
        self, nodes: Nodes, task: Task, defence: Callable[[Sequence[Matrix], int, Vector], Vector]
    ) -> None:
        self._nodes, self._task, self._defence = nodes, task, defence
        self._scenario = task.scenario
        self._round = 0
        self.client_of: dict[int, int] = {}

    def get_node_ids(self) -> Iterable[int]:
        return self._nodes.get_node_ids()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        if not (sent := list(messages)):
            return []
        self._round += 1
        model = self._task.from_record(sent[0].content.array_records["arrays"])
        replies = list(self._nodes.send_and_receive(sent, timeout=timeout))
        by_client = {}
        for reply in replies:
            if reply.has_content() and NAME_TAG in reply.content.config_records:
                client = reply.content.config_records[NAME_TAG].get("client")
                del reply.content[NAME_TAG]
                if isinstance(client, int):
                    self.client_of[reply.metadata.src_node_id] = client
                    by_client[client] = reply
        if self._scenario.omniscient_attack or self._scenario.omniscient_poison:
            with np.errstate(all="ignore"):  # a ruined global model overflows
                self._rewrite(dict(sorted(by_client.items())), model.astype(np.float64))
        # Node ids are random, so this order is repeatable and gives no role away.
        return sorted(replies, key=lambda reply: reply.metadata.src_node_id)

    def _rewrite(self, replies: dict[int, Message], model: Vector) -> None:
        scenario = self._scenario
        batches: Batches = {
            client: np.atleast_2d(self._task.from_record(reply.content.array_records["arrays"]))
            - model
            for client, reply in replies.items()
            if not (scenario.attack == GARBAGE and scenario.is_byzantine(client))
        }
        rule = partial(self._ask_defence, model)
        # Once the model is ruined there is nothing left to inspect.
        if all(np.isfinite(batch).all() for batch in batches.values()):
            if scenario.omniscient_poison:
                batches |= self._poisoned(batches, rule)
            if scenario.omniscient_attack:
                batches |= self._forged(batches, rule)
        for client, batch in batches.items():
            update = batch if scenario.aggregator == "sos-b" else batch.mean(axis=0)
            replies[client].content["arrays"] = self._task.to_record(model + update)

    def _ask_defence(self, model: Vector, batches: Sequence[Matrix]) -> Vector:
        return self._defence(batches, self._round, model)

    def _poisoned(self, batches: Batches, rule: BatchRule) -> Batches:
        scenario = self._scenario
        victims = [client for client in batches if scenario.is_poisoned(client)]
        if not victims:
            return {}
        clean = np.array([batches[client] for client in victims])
        honest = [b.mean(axis=0) for c, b in batches.items() if not scenario.is_byzantine(c)]

        def poisoned(factor: float) -> Batches:
            rng = generator(scenario, Stream.POISON, self._round)
            strength = factor * POISONS[scenario.poison].strength
            edited = poison(scenario.poison, clean, self._task.bad_samples, rng, strength)
            return dict(zip(victims, edited, strict=True))

        def damage(edited: Batches) -> float:
            estimate = rule([*(batches | edited).values()])
            return float(np.linalg.norm(estimate - np.mean(honest, axis=0)))

        return max(map(poisoned, _POISON_FACTORS), key=damage) if scenario.adaptive else poisoned(1)

    def _forged(self, batches: Batches, rule: BatchRule) -> Batches:
        """Move each attacker's batch as a whole, so that inside it looks honest."""
        scenario = self._scenario
        attackers = [client for client in batches if scenario.is_byzantine(client)]
        honest = [batch for client, batch in batches.items() if client not in attackers]
        own = [batches[client] for client in attackers]
        if not (own and honest):
            return {}
        deviations = [batch - batch.mean(axis=0) for batch in own]

        def moved_to(means: Matrix) -> list[Matrix]:
            return [mean + deviation for mean, deviation in zip(means, deviations, strict=True)]

        def on_means(means: Matrix) -> Vector:
            return rule([*honest, *moved_to(means[len(honest) :])])

        forged = forge(
            scenario.attack,
            np.array([batch.mean(axis=0) for batch in honest]),
            np.array([batch.mean(axis=0) for batch in own]),
            generator(scenario, Stream.ATTACK, self._round),
            disguise=scenario.disguise,
            rule=on_means if scenario.adaptive else None,
        )
        return dict(zip(attackers, moved_to(forged), strict=True))
