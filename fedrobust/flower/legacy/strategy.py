"""`FedRobust` for the legacy API, and the hooks that it shares with `Robust`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, TypeAlias

from flwr.common import EvaluateIns, FitIns, GetParametersIns, Parameters, Scalar
from flwr.server import ClientManager, strategy
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import FedAvg

from fedrobust.flower.bases import Defended, Inheriting, track
from fedrobust.flower.legacy.rounds import ClientResult, Failures, Results
from fedrobust.flower.legacy.sampling import EligibleClients, tracked
from fedrobust.reporting.logs import warn
from fedrobust.screening.inbox import LOSS

Scalars: TypeAlias = dict[str, Scalar]

_RECHECK_SECONDS = 1  # while only excluded clients are connected


class LegacyHooks(Defended):
    """Each hook does the defence's part, and leaves the rest to the strategy behind it."""

    _fedrobust_api: ClassVar = strategy

    def __init_subclass__(cls, **kwargs: Any) -> None:
        """Track every subclass's `configure_...` hooks, whether or not they call `super()`."""
        super().__init_subclass__(**kwargs)
        track(cls, "configure_fit", partial(tracked, "train"))
        track(cls, "configure_evaluate", partial(tracked, "evaluate"))

    def initialize_parameters(self, client_manager: ClientManager) -> Parameters | None:
        """Begin a new run. Return the initial parameters, with a warning if there are none."""
        first: Parameters | None = self._fedrobust_behind("initialize_parameters")(client_manager)
        self._fedrobust_run.restart()
        if first is None:
            warn("Flower will trust one random client for the model; set initial_parameters")
            if self.excluded:  # Flower's own choice could fall on one of them
                eligible = EligibleClients(client_manager, self._fedrobust_run)
                while not (sampled := eligible.sample(1)):
                    client_manager.wait_for(client_manager.num_available() + 1, _RECHECK_SECONDS)
                return sampled[0].get_parameters(GetParametersIns({}), None, 0).parameters
        return first

    def configure_fit(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, FitIns]]:
        """FedAvg takes its fraction of the clients before it waits for them, so wait first."""
        if minimum := getattr(self._fedrobust_core, "min_available_clients", 0):
            EligibleClients.of(client_manager, self._fedrobust_run).wait(minimum)
        configure = self._fedrobust_behind("configure_fit")
        return list(configure(server_round, parameters, client_manager) or [])

    def aggregate_fit(
        self, server_round: int, results: Sequence[ClientResult], failures: Failures
    ) -> tuple[Parameters | None, Scalars]:
        """The new model, from the robust mean of the usable results. None keeps the old one."""
        received = Results(self, "train", server_round, results, failures)
        return received.train(self._fedrobust_inner("aggregate_fit"))

    def configure_evaluate(
        self, server_round: int, parameters: Parameters, client_manager: ClientManager
    ) -> list[tuple[ClientProxy, EvaluateIns]]:
        """Configure the clients' evaluation."""
        configure = self._fedrobust_behind("configure_evaluate")
        return list(configure(server_round, parameters, client_manager) or [])

    def aggregate_evaluate(
        self, server_round: int, results: Sequence[ClientResult], failures: Failures
    ) -> tuple[float | None, Scalars]:
        """FedAvg's loss and metrics, of the usable results from nodes that are not suspect."""
        received = Results(self, "evaluate", server_round, results, failures)
        metrics = received.evaluate(self._fedrobust_inner("aggregate_evaluate")) or {}
        return metrics.pop(LOSS, None), metrics

    def evaluate(self, server_round: int, parameters: Parameters) -> tuple[float, Scalars] | None:
        """The server's own evaluation. Its result also goes to `report_path`."""
        result: tuple[float, Scalars] | None
        if (result := self._fedrobust_behind("evaluate")(server_round, parameters)) is not None:
            self._defence.note_server_evaluation(server_round, {**result[1], "loss": result[0]})
        return result


class FedRobust(Inheriting, LegacyHooks, FedAvg):
    """`fedrobust.FedRobust` for `flwr.server.strategy`. It takes that FedAvg's keywords too.

    There is no `spool_dir` or `checkpoint_dir`. A node's id is its proxy's `cid`, and a `trusted`
    function gets the model as a list of arrays.
    """

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.aggregator!r})"
