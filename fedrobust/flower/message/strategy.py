"""`FedRobust`: FedAvg with a robust mean."""

import os
from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result

from fedrobust.flower.defence import Defence
from fedrobust.flower.logs import log_settings
from fedrobust.flower.message.mail import Mail
from fedrobust.flower.message.shared import EvaluateFn, MessageDefence, wait_for_phase
from fedrobust.flower.screening.npy import to_record
from fedrobust.flower.settings import MAX_BATCH, Aggregator, Trusted


class FedRobust(MessageDefence, FedAvg):
    """Federated averaging that withstands Byzantine clients and malformed replies.

    Parameters
    ----------
    aggregator : SoSA or SoSB, default SoSA()
        `SoSA` takes ordinary model replies, or batches. `SoSB` takes the batches that
        `pack_batch` makes, and also withstands bad samples inside honest clients.
    trusted : samples or callable, optional
        The server's own clean samples, to check an ``epsilon`` or ``alpha`` of ``"auto"``:
        anything that `pack_batch` takes or returns, or a function of the round and the global
        model that gives such samples, or None.
    examples_cap : float, optional
        Weigh clients by the examples they claim, up to this multiple of the median claim. By
        default clients count equally.
    max_batch : int, default 1024
        A batch with more samples is set aside.
    min_replies : int, optional
        With fewer usable replies the model is kept. The default is 3, or half of the replies
        if that is less.
    report_path : path, optional
        A JSON Lines file to which each round's report is appended as the run goes.
    **kwargs
        Any keyword of `flwr.serverapp.strategy.FedAvg`.

    Attributes
    ----------
    reports : dict
        Each training round's weights, rejections and certificate, by round.

    Examples
    --------
    >>> from fedrobust import SoSA
    >>> strategy = FedRobust(SoSA(epsilon=0.1), fraction_train=0.5)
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

    def summary(self) -> None:
        """Log the strategy's configuration."""
        log_settings(self._defence.settings)
        super().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then configure training as FedAvg does."""
        self._begin(arrays)
        wait_for_phase(self, "train", grid)
        return self._send(super().configure_train(server_round, arrays, config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Return the robust mean of the usable replies, or None to keep the model."""
        mail = Mail(replies, self._sent, self.weighted_by_key, train=True)
        if not mail.inbox.received and not self.fraction_train:
            return None, None
        aggregate = self._defence.train(server_round, mail.inbox)
        if aggregate is None:
            return None, self._with_headline(server_round, None)
        metrics = mail.metrics(aggregate.tally, self.train_metrics_aggr_fn)
        return to_record(aggregate.model), self._with_headline(server_round, metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then configure evaluation as FedAvg does."""
        wait_for_phase(self, "evaluate", grid)
        return self._send(super().configure_evaluate(server_round, arrays, config, grid))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Return robust averages of the usable replies' metrics."""
        mail = Mail(replies, self._sent, self.weighted_by_key, train=False)
        tally = self._defence.evaluate(server_round, mail.inbox)
        if tally is None:
            return None
        return mail.metrics(tally, self.evaluate_metrics_aggr_fn)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: EvaluateFn | None = None,
    ) -> Result:
        """Run as FedAvg does. What `evaluate_fn` returns also goes to `report_path`."""
        evaluate_fn = self._recorded(evaluate_fn)
        result = super().start(
            grid, initial_arrays, num_rounds, timeout, train_config, evaluate_config, evaluate_fn
        )
        return self._with_model(result)
