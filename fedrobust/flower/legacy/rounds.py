"""Aggregate the results of the legacy API, for its `FedRobust` and `Robust` alike.

A function's `inner` is the aggregation hook of the strategy that is being protected, if there is
one. It gets a single result that stands for all.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from flwr.common import (
    Code,
    EvaluateRes,
    FitRes,
    GetParametersIns,
    Parameters,
    Scalar,
    Status,
    ndarray_to_bytes,
    ndarrays_to_parameters,
)
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy

from fedrobust.defence.round import Aggregate
from fedrobust.flower.bases import Defended
from fedrobust.flower.legacy.sampling import EligibleClients
from fedrobust.flower.records import by_position, node_of, note_contributions, tensors_of
from fedrobust.flower.run import Run
from fedrobust.flower.wrapping.patching import intercepted, standing_in
from fedrobust.flower.wrapping.stepping import keep_sound
from fedrobust.reporting.logs import warn
from fedrobust.reporting.report import METRIC_PREFIX, NodeId
from fedrobust.screening.inbox import COUNT, LOSS, Inbox, Reply
from fedrobust.screening.metrics import typical
from fedrobust.screening.npy import Model, view_if_sound
from fedrobust.screening.tally import Tally
from fedrobust.screening.uploads import OVERSIZED, oversized

Scalars: TypeAlias = dict[str, Scalar]
ClientResult: TypeAlias = tuple[ClientProxy, FitRes | EvaluateRes]
MetricsFn: TypeAlias = Callable[[list[tuple[int, Scalars]]], Scalars]
Failures: TypeAlias = Sequence[ClientResult | BaseException]
Trained: TypeAlias = tuple[Parameters | None, Scalars]
Evaluated: TypeAlias = tuple[float | None, Scalars]
Inner: TypeAlias = Callable[[int, list[Any], list[Any]], Any]

_OK = Status(Code.OK, "robust aggregate")
_RECHECK_SECONDS = 1  # while only excluded clients are connected


def begin_run(run: Run, parameters: Parameters | None, manager: ClientManager) -> Parameters | None:
    """Flower asks for the initial parameters once, as a run begins."""
    run.restart()
    if parameters is None:
        warn("Flower will trust one random client for the model; set initial_parameters")
        if run.defence.excluded:  # Flower's own choice could fall on one of them
            eligible = EligibleClients(manager, run)
            while not (sampled := eligible.sample(1)):
                manager.wait_for(manager.num_available() + 1, _RECHECK_SECONDS)
            return sampled[0].get_parameters(GetParametersIns({}), None, 0).parameters
    return parameters


def aggregate_fit(
    defended: Defended,
    server_round: int,
    results: Sequence[ClientResult],
    failures: Failures,
    inner: Inner | None,
) -> Trained:
    """The new model, or None to keep the old one, and the round's metrics."""
    run, core = defended._fedrobust_run, defended._fedrobust_core
    inbox = _read(defended, results, failures)
    aggregate = run.train(server_round, inbox)
    if aggregate is None:
        return None, {**run.defence.headline()}
    tally = aggregate.tally
    metrics = _round_metrics(tally, getattr(core, "fit_metrics_aggregation_fn", None))
    parameters = ndarrays_to_parameters(list(aggregate.model.values()))
    if inner is not None:
        proxy, sent = _stand_in(results, tally, run.by_trust(tally))
        result = FitRes(_OK, parameters, tally.examples, sent)
        note_contributions(result, inbox, tally.weights)
        with (
            standing_in(core, fit_metrics_aggregation_fn=lambda _: metrics),
            intercepted(core, "aggregate_fit", _stepping(run, core, aggregate)),
        ):
            parameters, metrics = inner(server_round, [(proxy, result)], [])
        if parameters is not None:
            mended = keep_sound(_view(parameters), aggregate, run.defence.current)
            parameters = _updated(parameters, mended)
    return parameters, {**metrics, **run.defence.headline()}


def aggregate_evaluate(
    defended: Defended,
    server_round: int,
    results: Sequence[ClientResult],
    failures: Failures,
    inner: Inner | None,
) -> Evaluated:
    """Robust averages of the usable results' losses and metrics."""
    run, core = defended._fedrobust_run, defended._fedrobust_core
    inbox = _read(defended, results, failures)
    tally = run.evaluate(server_round, inbox)
    if tally is None:
        return None, {}
    metrics = _round_metrics(tally, getattr(core, "evaluate_metrics_aggregation_fn", None))
    if inner is None:
        return _robust_loss(tally), metrics
    proxy, sent = _stand_in(results, tally, run.by_trust(tally))
    result = EvaluateRes(_OK, _robust_loss(tally), tally.examples, sent)
    note_contributions(result, inbox, tally.weights)
    with standing_in(core, evaluate_metrics_aggregation_fn=lambda _: metrics):
        evaluated: Evaluated = inner(server_round, [(proxy, result)], [])
    return evaluated


def _stepping(run: Run, core: object, aggregate: Aggregate) -> Callable[..., Trained]:
    """What runs in place of Flower's own `aggregate_fit`: the same, between a `Stepper`."""

    def step(
        flowers: Inner,
        server_round: int,
        results: list[tuple[ClientProxy, FitRes]],
        failures: list[Any],
    ) -> Trained:
        if len(results) != 1:  # a subclass has made results of its own
            unguarded: Trained = flowers(server_round, results, failures)
            return unguarded
        ((proxy, result),) = results
        target = _view(result.parameters)
        changed = run.stepper.prepare(core, target, aggregate, run.defence.current)
        result = replace(result, parameters=_updated(result.parameters, changed))
        parameters, metrics = flowers(server_round, [(proxy, result)], failures)
        if parameters is not None:
            stepped = _view(parameters)
            changed = run.stepper.finish(core, stepped, target, aggregate, run.defence.current)
            parameters = _updated(parameters, changed)
        return parameters, metrics

    return step


def _view(parameters: Parameters) -> Model:
    return view_if_sound(by_position(parameters))


def _updated(parameters: Parameters, layers: Model) -> Parameters:
    if not layers:
        return parameters
    tensors = by_position(parameters) | {key: ndarray_to_bytes(v) for key, v in layers.items()}
    return Parameters(list(tensors.values()), parameters.tensor_type)


def recorded(
    run: Run, server_round: int, result: tuple[float, Scalars] | None
) -> tuple[float, Scalars] | None:
    """Pass on the server's own evaluation, which goes to `report_path` too."""
    if result is not None:
        run.defence.note_server_evaluation(server_round, {**result[1], "loss": result[0]})
    return result


def _metrics(result: FitRes | EvaluateRes) -> Mapping[str, object]:
    # Under `flwr run` the metrics are a ConfigRecord, which is not a dict.
    return result.metrics if isinstance(result.metrics, Mapping) else {}


def _read(defended: Defended, results: Sequence[ClientResult], failures: Failures) -> Inbox:
    inbox = Inbox(COUNT, True, getattr(defended._fedrobust_core, "accept_failures", True))
    failed = list(failures)
    parts = [(tensors_of(getattr(each, "parameters", None)), _metrics(each)) for _, each in results]
    refused = oversized(dict(enumerate(parts)), defended._defence.current)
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
    return inbox


def _robust_metrics(tally: Tally) -> Scalars:
    """The robust averages of the clients' own metrics."""
    return {k: v for k, v in tally.metrics.items() if k != LOSS and not isinstance(v, list)}


def _robust_loss(tally: Tally) -> float:
    """The robust average of the losses that the clients reported, or NaN if there is none."""
    loss = tally.metrics.get(LOSS)
    return loss if isinstance(loss, float) else math.nan


def _stand_in(
    results: Sequence[ClientResult], tally: Tally, by_trust: Sequence[NodeId]
) -> tuple[ClientProxy, Scalars]:
    """The proxy and the metrics for one result that stands for all.

    The proxy is the most trusted client's. A metric that cannot be averaged has its typical value.
    """
    proxies = {node_of(proxy, index): proxy for index, (proxy, _) in enumerate(results)}
    sent = {reply.node: reply.metrics for reply in tally.replies}
    scalars: list[dict[str, Any]] = [
        {k: v for k, v in sent[node].items() if k not in (COUNT, LOSS) and isinstance(v, Scalar)}
        for node in by_trust
    ]
    return proxies[by_trust[0]], typical(scalars) | _robust_metrics(tally)


def _round_metrics(tally: Tally, function: MetricsFn | None) -> Scalars:
    """The round's metrics: robust averages, unless the user has a function for them."""
    if function is None:
        return _robust_metrics(tally)

    def call(replies: list[Reply], mend: bool) -> Scalars:
        pairs: list[Any] = []
        for sent in (tally.mended(reply) if mend else reply.metrics for reply in replies):
            own = [k for k in sent if k not in (COUNT, LOSS) and not k.startswith(METRIC_PREFIX)]
            pairs.append((sent[COUNT], {key: copy.copy(sent[key]) for key in own}))
        return dict(function(pairs))

    metrics = tally.users_metrics(call)
    return _robust_metrics(tally) if metrics is None else metrics
