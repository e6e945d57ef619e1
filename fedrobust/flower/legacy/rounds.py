"""A round's results in the legacy API: how they are read, and what a wrapped strategy gets."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

from flwr.common import Code, EvaluateRes, FitRes, Parameters, Scalar, Status, ndarray_to_bytes
from flwr.server.client_proxy import ClientProxy

from fedrobust.defence.round import Aggregate
from fedrobust.flower.bases import Defended, Hook
from fedrobust.flower.records import by_position, node_of, note_contributions, tensors_of
from fedrobust.flower.rounds import Replies
from fedrobust.flower.run import Phase
from fedrobust.reporting.report import METRIC_PREFIX, NodeId
from fedrobust.screening.inbox import COUNT, LOSS, Inbox, Reply
from fedrobust.screening.npy import Model, view_if_sound
from fedrobust.screening.tally import Tally
from fedrobust.screening.uploads import OVERSIZED, Records, oversized

ClientResult: TypeAlias = tuple[ClientProxy, FitRes | EvaluateRes]
Failures: TypeAlias = Sequence[ClientResult | BaseException]

_OK = Status(Code.OK, "robust aggregate")


class Results(Replies[Parameters]):
    """An evaluation's loss travels among its metrics, under the name `LOSS`."""

    train_hook = "aggregate_fit"
    metrics_options: ClassVar = {
        "train": "fit_metrics_aggregation_fn",
        "evaluate": "evaluate_metrics_aggregation_fn",
    }

    def __init__(
        self,
        defended: Defended,
        phase: Phase,
        server_round: int,
        results: Sequence[ClientResult],
        failures: Failures,
    ) -> None:
        super().__init__(defended, phase, server_round)
        self.originals = {node_of(each[0], index): each for index, each in enumerate(results)}
        self.inbox = inbox = Inbox(COUNT, True, getattr(self.core, "accept_failures", True))
        failed = list(failures)
        parts: dict[NodeId, Records] = {
            index: (tensors_of(getattr(result, "parameters", None)), _metrics(result))
            for index, (_, result) in enumerate(results)
        }
        refused = oversized(parts, self.run.defence.current)
        for index, (proxy, result) in enumerate(results):
            if result.status.code != Code.OK:
                failed.append((proxy, result))
                continue
            if index in refused:
                inbox.refuse(node_of(proxy, index), OVERSIZED)
                continue
            metrics = {k: v for k, v in _metrics(result).items() if isinstance(k, str)}
            metrics[COUNT] = result.num_examples
            arrays = {}
            if isinstance(result, EvaluateRes):
                metrics[LOSS] = result.loss
            else:
                arrays = by_position(result.parameters)
            inbox.add(Reply(node_of(proxy, index), arrays, metrics))

        unnamed = []
        for index, failure in enumerate(failed, start=len(results)):
            if isinstance(failure, BaseException):
                unnamed.append(failure)
            else:
                inbox.add_failure(node_of(failure[0], index), failure[1].status.message)
        inbox.add_unnamed_failures(unnamed)

    def view(self, weights: Parameters) -> Model:
        return view_if_sound(by_position(weights))

    def pack(self, layers: Model, others: Parameters | None = None) -> Parameters:
        others = others or Parameters([], "numpy.ndarray")
        tensors = by_position(others) | {key: ndarray_to_bytes(v) for key, v in layers.items()}
        return Parameters(list(tensors.values()), others.tensor_type)

    def pack_metrics(self, metrics: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in metrics.items() if key != LOSS}

    def report(self, tally: Tally, function: Hook | None) -> dict[str, Any]:
        call = None if function is None else lambda replies: function(list(map(_pair, replies)))
        metrics = tally.report(call, self.run.defence.log.warn)
        # Flower's history takes no lists, but what the user's function returns is left alone.
        lists = {key for key, value in tally.metrics.items() if isinstance(value, list)}
        metrics = {k: v for k, v in metrics.items() if k not in lists or v != tally.metrics[k]}
        if self.phase == "evaluate":
            metrics[LOSS] = _loss(tally.metrics)
        return metrics

    def hand_over(
        self, inner: Hook, tally: Tally, arrays: Model, usual: dict[str, Any], nodes: list[NodeId]
    ) -> Any:
        """The proxy is the most trusted client's."""
        own = {k: v for k, v in usual.items() if k not in (COUNT, LOSS) and isinstance(v, Scalar)}
        result: FitRes | EvaluateRes = (
            FitRes(_OK, self.pack(arrays), tally.examples, own)
            if self.phase == "train"
            else EvaluateRes(_OK, _loss(tally.robust), tally.examples, own)
        )
        note_contributions(result, self.inbox, tally.weights)
        outcome, metrics = inner(self.server_round, [(self.originals[nodes[0]][0], result)], [])
        return (outcome, metrics) if self.phase == "train" else {**metrics, LOSS: outcome}

    def step(
        self, aggregate: Aggregate, flowers: Hook, server_round: int, results: Any, failures: Any
    ) -> Any:
        if len(results) != 1:  # a subclass has made results of its own
            return flowers(server_round, results, failures)
        ((proxy, result),) = results

        def step(parameters: Parameters) -> Any:
            one = replace(result, parameters=parameters)
            return flowers(server_round, [(proxy, one)], failures)

        return self.guarded(aggregate, result.parameters, step)


def _metrics(result: FitRes | EvaluateRes) -> Mapping[str, object]:
    # Under `flwr run` the metrics are a ConfigRecord, which is not a dict.
    return result.metrics if isinstance(result.metrics, Mapping) else {}


def _loss(metrics: Mapping[str, Any]) -> float:
    loss = metrics.get(LOSS)
    return loss if isinstance(loss, float) else math.nan


def _pair(reply: Reply) -> tuple[Any, dict[str, Any]]:
    """A result's count and metrics, as a copy that a user's function may consume."""
    sent = reply.metrics
    own = [key for key in sent if key not in (COUNT, LOSS) and not key.startswith(METRIC_PREFIX)]
    return sent[COUNT], {key: copy.copy(sent[key]) for key in own}
