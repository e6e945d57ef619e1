"""Aggregate one round for `FedRobust` or `Robust`, whichever of Flower's APIs it came through."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Generic, TypeAlias, TypeVar

from flwr.app import MetricRecord

from fedrobust.defence.round import Aggregate
from fedrobust.flower.bases import Defended, Hook
from fedrobust.flower.run import Phase
from fedrobust.flower.wrapping.patching import intercepted, standing_in
from fedrobust.flower.wrapping.stepping import keep_sound
from fedrobust.reporting.report import NodeId
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.metrics import average_arrays, typical
from fedrobust.screening.npy import Model
from fedrobust.screening.tally import Tally
from fedrobust.screening.uploads import separate

Weights = TypeVar("Weights")  # a model as one API serialises it
Stepped: TypeAlias = tuple[Weights | None, Any]  # a new model or None, and the metrics

_METRICS = (dict, MetricRecord)


class Replies(ABC, Generic[Weights]):
    """A round's replies. A subclass reads them into `inbox`, and speaks its API's types.

    `inner` is the aggregation hook of the strategy that is being protected, if there is one. It
    gets a single reply that stands for all.
    """

    inbox: Inbox
    originals: dict[NodeId, Any]  # each node's reply as Flower gave it
    train_hook: ClassVar[str]
    metrics_options: ClassVar[dict[Phase, str]]  # FedAvg's attributes for the user's functions

    def __init__(self, defended: Defended, phase: Phase, server_round: int) -> None:
        self.run, self.core = defended._fedrobust_run, defended._fedrobust_core
        self.phase, self.server_round = phase, server_round

    def train(self, inner: Hook | None) -> Stepped[Weights]:
        """The new model, or None to keep the old one, and the round's metrics."""
        defence = self.run.defence
        aggregate = self.run.train(self.server_round, self.inbox)
        if aggregate is None:
            return None, defence.headline()
        model, defence.records = separate(aggregate.model)
        if inner is None:
            return self.pack(model), self._report(aggregate.tally) | defence.headline()
        with intercepted(self.core, self.train_hook, partial(self.step, aggregate)):
            weights, metrics = self._through(inner, aggregate.tally, aggregate.model)
        if weights is not None:
            mended = keep_sound(self.view(weights), aggregate, defence)
            weights = self.pack(mended, weights) if mended else weights
        return weights, aggregate.tally.as_reported(metrics or {}) | defence.headline()

    def evaluate(self, inner: Hook | None) -> Any:
        """The round's metrics, or None if too few replies are usable."""
        if (tally := self.run.evaluate(self.server_round, self.inbox)) is None:
            return None
        if inner is None:
            return self._report(tally)
        result = self._through(inner, tally, average_arrays(tally.replies, tally.settings))
        # A strategy with a `start` of its own may return anything.
        return type(result)(tally.as_reported(result)) if type(result) in _METRICS else result

    def _report(self, tally: Tally) -> dict[str, Any]:
        function = getattr(self.core, self.metrics_options[self.phase], None)
        return self.report(tally, function)

    def _through(self, inner: Hook, tally: Tally, arrays: Model) -> Any:
        """Run the hook. Flower's code in it reports on all the replies, not on the one it gets."""
        metrics = self._report(tally)
        functions = {self.metrics_options[self.phase]: lambda *_: self.pack_metrics(metrics)}
        defence, latest = self.run.defence, self.run.defence.latest()
        weights = {} if latest is None else latest.weights
        by_trust = sorted(
            tally.replies, key=lambda r: (not defence.is_vouched(r.node), -weights.get(r.node, 0.0))
        )
        usual = typical([reply.metrics for reply in by_trust]) | tally.robust
        with standing_in(self.core, **functions):
            return self.hand_over(inner, tally, arrays, usual, [r.node for r in by_trust])

    def guarded(
        self, aggregate: Aggregate, weights: Weights, step: Callable[[Weights], Stepped[Weights]]
    ) -> Stepped[Weights]:
        """Let Flower's own code `step` towards `weights`, with the `Stepper` before and after."""
        stepper, defence, target = self.run.stepper, self.run.defence, self.view(weights)
        changed = stepper.prepare(self.core, target, aggregate, defence)
        stepped, metrics = step(self.pack(changed, weights) if changed else weights)
        if stepped is not None:
            changed = stepper.finish(self.core, self.view(stepped), target, aggregate, defence)
            stepped = self.pack(changed, stepped) if changed else stepped
        return stepped, metrics

    @abstractmethod
    def view(self, weights: Weights) -> Model:
        """A model's layers, without a copy."""

    @abstractmethod
    def pack(self, layers: Model, others: Weights | None = None) -> Weights:
        """Serialise these layers, in place of those that the `others` have under their names."""

    @abstractmethod
    def pack_metrics(self, metrics: Mapping[str, Any]) -> Any:
        """As a metrics function returns them."""

    @abstractmethod
    def report(self, tally: Tally, function: Hook | None) -> dict[str, Any]:
        """The metrics to report, by the user's `function` if there is one."""

    @abstractmethod
    def hand_over(
        self, inner: Hook, tally: Tally, arrays: Model, usual: dict[str, Any], nodes: list[NodeId]
    ) -> Any:
        """Call the hook with one reply, which stands for the `nodes`, the most trusted first.

        `usual` has the robust metrics, and the typical value of those that have no average.
        """

    @abstractmethod
    def step(self, aggregate: Aggregate, flowers: Hook, *args: Any, **kwargs: Any) -> Any:
        """Stands in for Flower's own training hook, `flowers`, and calls it `guarded`."""
