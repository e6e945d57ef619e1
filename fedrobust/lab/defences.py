"""A scenario's aggregator, as a Flower strategy and as the rule that adaptive attackers probe."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import ArrayRecord
from flwr.serverapp import strategy as flower

from fedrobust.estimation.aggregators import SoSA, SoSB
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.flower.message.strategy import FedRobust
from fedrobust.lab.peers import PEERS
from fedrobust.lab.scenario import OURS
from fedrobust.lab.tasks.task import Task


class Defender:
    """Knows ε, α and the server's clean data, and nothing of who attacks."""

    def __init__(self, task: Task) -> None:
        self._task, self._scenario = task, task.scenario
        self._aggregator: SoSA | SoSB | None = None
        if self._scenario.aggregator == "sos-a":
            self._aggregator = SoSA(epsilon=self._scenario.epsilon)
        elif self._scenario.aggregator == "sos-b":
            self._aggregator = SoSB(epsilon=self._scenario.epsilon, alpha=self._scenario.alpha)
        self._trusted_round = 0
        self._trusted = np.zeros((self._scenario.trusted, len(task.initial)), np.float32)

    def strategy(self, history: Path | None) -> flower.FedAvg:
        scenario, f = self._scenario, self._scenario.budget
        # Flower's default of two available nodes lets the run go on when some are lost.
        options: dict[str, Any] = {"fraction_evaluate": 0.0}
        if scenario.aggregator in OURS:
            trusted = self._trusted_batch if scenario.trusted else None
            return FedRobust(self._aggregator, trusted=trusted, report_path=history, **options)
        tuning: dict[str, dict[str, float]] = {
            # Half a client more, since Flower rounds beta · N down.
            "fedtrimmedavg": {"beta": min((f + 0.5) / scenario.clients, 0.5 - 1e-9)},
            "multikrum": {"num_malicious_nodes": f, "num_nodes_to_select": scenario.clients - f},
            "bulyan": {"num_malicious_nodes": f},
        }
        options |= tuning.get(scenario.aggregator, {})
        peer: flower.FedAvg = getattr(flower, scenario.label)(**options)
        return peer

    def aggregate(self, batches: Sequence[Matrix], server_round: int, model: Vector) -> Vector:
        """The update that the strategy would make from these batches of updates."""
        means = np.array([batch.mean(axis=0) for batch in batches])
        if self._aggregator is None:
            return PEERS[self._scenario.label](means, self._scenario.budget)
        trusted = self._trusted_updates(server_round, model) if self._scenario.trusted else None
        if isinstance(self._aggregator, SoSB):
            return self._aggregator(batches, trusted=trusted).mean
        return self._aggregator(means, trusted=trusted).mean

    def _trusted_batch(self, server_round: int, arrays: ArrayRecord) -> ArrayRecord:
        model = self._task.from_record(arrays)
        return self._task.to_record(model + self._trusted_updates(server_round, model))

    def _trusted_updates(self, server_round: int, model: Vector) -> Matrix:
        """With the clients' momentum, or they would not share the honest clients' mean."""
        if server_round != self._trusted_round:
            server, beta = self._scenario.clients, self._task.momentum
            fresh = self._task.updates(model, server, server_round, len(self._trusted), 0)
            self._trusted += (1 - beta) / (1 - beta**server_round) * (fresh - self._trusted)
            self._trusted_round = server_round
        return self._trusted
