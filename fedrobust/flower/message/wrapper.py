"""`Robust`: protection for a strategy that the user already has."""

import inspect
import os
from collections.abc import Iterable
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from fedrobust.flower.defence import Defence, replaced
from fedrobust.flower.logs import log_settings
from fedrobust.flower.message.mail import Mail
from fedrobust.flower.message.shared import MessageDefence, wait_for_phase
from fedrobust.flower.round import Tally
from fedrobust.flower.screening.npy import Model, to_record, view_if_sound
from fedrobust.flower.settings import MAX_BATCH, Aggregator, Trusted
from fedrobust.flower.wrapping.stepping import Stepper
from fedrobust.flower.wrapping.wrappable import check_wrappable

_HOOKS = (
    "configure_train",
    "aggregate_train",
    "configure_evaluate",
    "aggregate_evaluate",
    "summary",
)


class Robust(MessageDefence, Strategy):
    """Protect a strategy by handing it one reply that holds the robust aggregate.

    The strategy keeps its sampling, configuration, server optimiser, metrics functions and
    `start`, and its attributes can be read through the wrapper.

    Parameters
    ----------
    strategy : Strategy
        FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or your own that works from the
        mean. Flower's strategies that need each client's reply are refused.
    aggregator, trusted, examples_cap, max_batch, min_replies, report_path
        As for `FedRobust`.

    Attributes
    ----------
    strategy : Strategy
        The wrapped strategy.
    reports : dict
        Each training round's weights, rejections and certificate, by round.

    Examples
    --------
    >>> from flwr.serverapp.strategy import FedAdam
    >>> strategy = Robust(FedAdam(eta=0.01))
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
        check_wrappable(strategy, is_legacy=False)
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
        self._own_hooks: dict[str, Any] = {}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "strategy":
            raise AttributeError(name)
        return getattr(self.strategy, name)

    def _call(self, hook: str, *args: Any) -> Any:
        """Call the strategy's own method, even while `start` routes its calls through us."""
        return (self._own_hooks.get(hook) or getattr(self.strategy, hook))(*args)

    @property
    def _count_key(self) -> str:
        return str(getattr(self.strategy, "weighted_by_key", "num-examples"))

    def summary(self) -> None:
        """Log the configuration of the defence and of the strategy."""
        log_settings(self._defence.settings)
        self._call("summary")

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then let the strategy configure training."""
        self._begin(arrays)
        wait_for_phase(self.strategy, "train", grid)
        return self._send(self._call("configure_train", server_round, arrays, config, grid))

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Let the strategy step from the robust mean of the usable replies."""
        mail = Mail(replies, self._sent, self._count_key, train=True)
        if not mail.inbox.received and not getattr(self.strategy, "fraction_train", 1):
            return None, None
        aggregate = self._defence.train(server_round, mail.inbox)
        if aggregate is None:
            return None, self._with_headline(server_round, None)
        current = self._defence.current
        model = self._stepper.prepare(aggregate, current)
        arrays, metrics = self._hand_over("train", server_round, mail, aggregate.tally, model)
        if arrays is not None:
            mended = self._stepper.finish(view_if_sound(arrays), aggregate, current)
            arrays = ArrayRecord({**arrays, **to_record(mended)})
        return arrays, self._with_headline(server_round, metrics)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Wait for enough nodes, then let the strategy configure evaluation."""
        wait_for_phase(self.strategy, "evaluate", grid)
        return self._send(self._call("configure_evaluate", server_round, arrays, config, grid))

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Hand the strategy robust averages of the usable replies' metrics."""
        mail = Mail(replies, self._sent, self._count_key, train=False)
        tally = self._defence.evaluate(server_round, mail.inbox)
        metrics: MetricRecord | None = None
        if tally is not None:
            metrics = self._hand_over("evaluate", server_round, mail, tally, None)
        return metrics

    def _hand_over(
        self, phase: str, server_round: int, mail: Mail, tally: Tally, model: Model | None
    ) -> Any:
        """Run the strategy's aggregation on one reply that stands for all."""
        content = RecordDict()
        if model is not None:
            content[mail.record_name(tally, ArrayRecord, "arrays")] = to_record(model)
        content[mail.record_name(tally, MetricRecord, "metrics")] = MetricRecord(
            {**tally.metrics, self._count_key: tally.examples}
        )
        reply = Message(content=content, metadata=mail.neutral_metadata(tally))  # type: ignore[call-overload]
        # The user's metrics function should see the clients' replies, not this one.
        name = f"{phase}_metrics_aggr_fn"
        metrics = mail.metrics(tally, getattr(self.strategy, name, None))
        with replaced(self.strategy, **{name: lambda *_: metrics}):
            return self._call(f"aggregate_{phase}", server_round, [reply])

    def start(self, *args: Any, **kwargs: Any) -> Result:
        """Run the strategy's own `start`, with every round going through the defence."""
        call = inspect.signature(self.strategy.start).bind(*args, **kwargs)
        for arguments in (call.arguments, call.arguments.get("kwargs", {})):
            if "evaluate_fn" in arguments:
                arguments["evaluate_fn"] = self._recorded(arguments["evaluate_fn"])
        own = {hook: getattr(self.strategy, hook) for hook in _HOOKS}
        ours = {hook: getattr(self, hook) for hook in _HOOKS}
        with replaced(self, _own_hooks=own), replaced(self.strategy, **ours):
            return self._with_model(self.strategy.start(*call.args, **call.kwargs))
