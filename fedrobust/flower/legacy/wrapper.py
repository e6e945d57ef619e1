"""`Robust` for the legacy API."""

import os
from collections.abc import Sequence
from typing import Any

from flwr.common import (
    Code,
    EvaluateIns,
    EvaluateRes,
    FitIns,
    FitRes,
    Parameters,
    Status,
    ndarray_to_bytes,
    ndarrays_to_parameters,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import Strategy

from fedrobust.flower.defence import Defence, replaced
from fedrobust.flower.legacy.results import (
    Outcome,
    Scalars,
    by_position,
    robust_metrics,
    round_metrics,
)
from fedrobust.flower.legacy.strategy import LegacyDefence, robust_loss, wait_for_clients
from fedrobust.flower.round import Tally
from fedrobust.flower.screening.npy import view_if_sound
from fedrobust.flower.settings import MAX_BATCH, Aggregator, Trusted
from fedrobust.flower.wrapping.stepping import Stepper
from fedrobust.flower.wrapping.wrappable import check_wrappable

_OK = Status(Code.OK, "robust aggregate")


class Robust(LegacyDefence, Strategy):
    """`fedrobust.Robust` for `flwr.server.strategy`.

    Parameters
    ----------
    strategy : Strategy
        FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or your own that works from the
        mean. Flower's strategies that need each client's result are refused.
    aggregator, trusted, examples_cap, max_batch, min_replies, report_path
        As for `fedrobust.FedRobust`. A `trusted` function gets the model as a list of arrays.
    """

    def __init__(
        self,
        strategy: Strategy,
        aggregator: Aggregator | None = None,
        *,
        trusted: Trusted | None = None,
        examples_cap: float | None = None,
        max_batch: int = MAX_BATCH,
        min_replies: int | None = None,
        report_path: str | os.PathLike[str] | None = None,
    ) -> None:
        check_wrappable(strategy, is_legacy=True)
        name = f"Robust({type(strategy).__name__})"
        self._defence = Defence(
            name,
            aggregator,
            trusted=trusted,
            examples_cap=examples_cap,
            max_batch=max_batch,
            min_replies=min_replies,
            report_path=report_path,
        )
        self.strategy = strategy
        self._stepper = Stepper(strategy)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "strategy":
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def __repr__(self) -> str:
        return f"Robust({self.strategy!r}, {self.aggregator!r})"

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Return the strategy's initial parameters, with a warning if there are none."""
        return self._initial(self.strategy.initialize_parameters(client_manager))

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """Wait for enough clients, then let the strategy configure training."""
        self._begin(parameters)
        wait_for_clients(self.strategy, client_manager)
        return self.strategy.configure_fit(server_round, parameters, client_manager)

    def aggregate_fit(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[tuple[ClientProxy, FitRes] | BaseException],
    ) -> tuple[Parameters | None, Scalars]:
        """Let the strategy step from the robust mean of the usable results."""
        aggregate = self._fit(server_round, results, failures)
        if aggregate is None:
            return None, self._with_headline(server_round, {})
        tally, current = aggregate.tally, self._defence.current
        model = ndarrays_to_parameters(list(self._stepper.prepare(aggregate, current).values()))
        result = FitRes(_OK, model, tally.examples, robust_metrics(tally))
        parameters, metrics = self._hand_over("fit", server_round, results, tally, result)
        if parameters is not None:
            tensors = by_position(parameters)
            mended = self._stepper.finish(view_if_sound(tensors), aggregate, current)
            tensors |= {key: ndarray_to_bytes(layer) for key, layer in mended.items()}
            parameters = Parameters(list(tensors.values()), parameters.tensor_type)
        return parameters, self._with_headline(server_round, metrics)

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Let the strategy configure evaluation."""
        return self.strategy.configure_evaluate(server_round, parameters, client_manager)

    def aggregate_evaluate(
        self,
        server_round: int,
        results: list[tuple[ClientProxy, EvaluateRes]],
        failures: list[tuple[ClientProxy, EvaluateRes] | BaseException],
    ) -> tuple[float | None, Scalars]:
        """Hand the strategy robust averages of the usable results' losses and metrics."""
        tally = self._evaluate(server_round, results, failures)
        if tally is None:
            return None, {}
        result = EvaluateRes(_OK, robust_loss(tally), tally.examples, robust_metrics(tally))
        loss, metrics = self._hand_over("evaluate", server_round, results, tally, result)
        return loss, metrics

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Scalars] | None:
        """Let the strategy evaluate. The result also goes to `report_path`."""
        return self._recorded(server_round, self.strategy.evaluate(server_round, parameters))

    def _hand_over(
        self,
        phase: str,
        server_round: int,
        results: Sequence[Outcome],
        tally: Tally,
        result: FitRes | EvaluateRes,
    ) -> Any:
        """Run the strategy's aggregation on one result that stands for all."""
        # The user's metrics function should see the clients' results, not this one.
        name = f"{phase}_metrics_aggregation_fn"
        metrics = round_metrics(tally, getattr(self.strategy, name, None))
        aggregate = getattr(self.strategy, f"aggregate_{phase}")
        with replaced(self.strategy, **{name: lambda _: metrics}):
            return aggregate(server_round, [(results[0][0], result)], [])
