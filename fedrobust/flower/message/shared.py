"""The steps that `FedRobust` and `Robust` share."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from flwr.app import ArrayRecord, Message, Metadata, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result

from fedrobust.flower.defence import Reporting
from fedrobust.flower.message.mail import wait_for_nodes
from fedrobust.reporting.report import headline

EvaluateFn: TypeAlias = Callable[[int, ArrayRecord], MetricRecord | None]


class MessageDefence(Reporting):
    """Bookkeeping around the rounds of a message-API strategy."""

    _sent: Sequence[Metadata] = ()
    _model: ArrayRecord | None = None

    def _begin(self, arrays: ArrayRecord) -> None:
        self._model = arrays.copy()  # the caller's record may be emptied before replies are in
        self._defence.begin(self._model, self._model.copy)

    def _with_model(self, result: Result) -> Result:
        """Flower's result holds no model at all if every round kept the first one."""
        if isinstance(result, Result) and not result.arrays and self._model is not None:
            result.arrays = self._model
        return result

    def _send(self, messages: Iterable[Message]) -> list[Message]:
        """Keep the addresses, to tell later which node an error reply stands for."""
        listed = list(messages)
        self._sent = [message.metadata for message in listed]
        return listed

    def _with_headline(self, server_round: int, metrics: MetricRecord | None) -> MetricRecord:
        return MetricRecord({**(metrics or {}), **headline(self.reports[server_round])})

    def _recorded(self, evaluate_fn: EvaluateFn | None) -> EvaluateFn | None:
        if evaluate_fn is None:
            return None

        def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
            metrics = evaluate_fn(server_round, arrays)
            if metrics is not None:
                self._defence.note_server_evaluation(server_round, metrics)
            return metrics

        return evaluate


def wait_for_phase(strategy: object, phase: str, grid: Grid) -> None:
    """Wait for the nodes that a FedAvg needs to "train" or "evaluate", if it will."""
    if getattr(strategy, f"fraction_{phase}", 0):
        needed = ("min_available_nodes", f"min_{phase}_nodes")
        wait_for_nodes(grid, max(getattr(strategy, name, 0) for name in needed))
