"""`FedRobust` for the legacy API, and the steps it shares with the legacy `Robust`."""

import os
from collections.abc import Sequence
from typing import Any

from flwr.common import (
    EvaluateRes,
    FitIns,
    FitRes,
    Parameters,
    ndarrays_to_parameters,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from fedrobust.flower.defence import Defence, Reporting
from fedrobust.flower.legacy.results import (
    Outcome,
    Scalars,
    by_position,
    read_results,
    round_metrics,
)
from fedrobust.flower.logs import warn
from fedrobust.flower.round import Aggregate, Tally
from fedrobust.flower.screening.inbox import COUNT, LOSS
from fedrobust.flower.screening.npy import view_if_sound
from fedrobust.flower.settings import MAX_BATCH, Aggregator, Trusted
from fedrobust.reporting.report import headline

_A_DAY = 86400  # seconds; as long as Flower's own sampling waits


class LegacyDefence(Reporting):
    """Bookkeeping around the rounds of a legacy strategy."""

    def _initial(self, parameters: Parameters | None) -> Parameters | None:
        if parameters is None:
            warn("Flower will trust one random client for the model; set initial_parameters")
        return parameters

    def _begin(self, parameters: Parameters) -> None:
        arrays = by_position(parameters)
        self._defence.begin(arrays, lambda: [v.copy() for v in view_if_sound(arrays).values()])

    def _fit(
        self,
        server_round: int,
        results: Sequence[Outcome],
        failures: Sequence[Outcome | BaseException],
    ) -> Aggregate | None:
        inbox = read_results(results, failures, (COUNT,), getattr(self, "accept_failures", True))
        return self._defence.train(server_round, inbox)

    def _evaluate(
        self,
        server_round: int,
        results: Sequence[Outcome],
        failures: Sequence[Outcome | BaseException],
    ) -> Tally | None:
        accept_failures = getattr(self, "accept_failures", True)
        inbox = read_results(results, failures, (COUNT, LOSS), accept_failures)
        return self._defence.evaluate(server_round, inbox)

    def _with_headline(self, server_round: int, metrics: Scalars) -> Scalars:
        return {**metrics, **headline(self.reports[server_round])}

    def _recorded(
        self, server_round: int, result: tuple[float, Scalars] | None
    ) -> tuple[float, Scalars] | None:
        if result is not None:
            self._defence.note_server_evaluation(server_round, {**result[1], "loss": result[0]})
        return result


def wait_for_clients(strategy: object, client_manager: ClientManager) -> None:
    """FedAvg takes its fraction of the clients before it waits for them, so wait first."""
    if needed := getattr(strategy, "min_available_clients", 0):
        client_manager.wait_for(needed, _A_DAY)


def robust_loss(tally: Tally) -> float:
    """The robust average of the losses that the clients reported."""
    loss = tally.metrics[LOSS]
    assert isinstance(loss, float)
    return loss


class FedRobust(LegacyDefence, FedAvg):
    """`fedrobust.FedRobust` for `flwr.server.strategy`.

    Parameters
    ----------
    aggregator, trusted, examples_cap, max_batch, min_replies, report_path
        As for `fedrobust.FedRobust`. A `trusted` function gets the model as a list of arrays.
    **kwargs
        Any keyword of `flwr.server.strategy.FedAvg`.
    """

    def __init__(
        self,
        aggregator: Aggregator | None = None,
        *,
        trusted: Trusted | None = None,
        examples_cap: float | None = None,
        max_batch: int = MAX_BATCH,
        min_replies: int | None = None,
        report_path: str | os.PathLike[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        name = type(self).__name__
        self._defence = Defence(
            name,
            aggregator,
            trusted=trusted,
            examples_cap=examples_cap,
            max_batch=max_batch,
            min_replies=min_replies,
            report_path=report_path,
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.aggregator!r})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Return the initial parameters, with a warning if there are none."""
        return self._initial(super().initialize_parameters(client_manager))

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Wait for enough clients, then configure training as FedAvg does."""
        self._begin(parameters)
        wait_for_clients(self, client_manager)
        return super().configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, Scalars]:
        """Return the robust mean of the usable results, or None to keep the model."""
        aggregate = self._fit(server_round, results, failures)
        if aggregate is None:
            return None, self._with_headline(server_round, {})
        metrics = round_metrics(aggregate.tally, self.fit_metrics_aggregation_fn)
        parameters = ndarrays_to_parameters(list(aggregate.model.values()))
        return parameters, self._with_headline(server_round, metrics)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, Scalars]:
        """Return robust averages of the usable results' losses and metrics."""
        tally = self._evaluate(server_round, results, failures)
        if tally is None:
            return None, {}
        return robust_loss(tally), round_metrics(tally, self.evaluate_metrics_aggregation_fn)

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Scalars] | None:
        """Evaluate as FedAvg does. The result also goes to `report_path`."""
        return self._recorded(server_round, super().evaluate(server_round, parameters))
