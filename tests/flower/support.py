"""Scripted clients, and one way to run them under either of Flower's APIs."""

import copy
import io
from dataclasses import dataclass, field

import numpy as np
from flwr import common
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.server import Server, SimpleClientManager
from flwr.server import strategy as legacy_strategies
from flwr.serverapp import strategy as message_strategies

import fedrobust

try:
    from flwr.compat.common import recorddict_compat
except ImportError:  # where older releases have it
    from flwr.common import recorddict_compat

OK = common.Status(common.Code.OK, "")
FIRST_NODE = 2**63 + 10  # real ids fill 64 bits


@dataclass
class Sent:
    """One node's reply. A layer is an ndarray, raw bytes or an `Array`."""

    node: int
    layers: dict = field(default_factory=dict)
    metrics: dict = field(default_factory=lambda: {"num-examples": 10, "loss": 0.5})
    error: str | None = None


def crowd(model, count=8, noise=0.01, seed=0):
    """Honest replies: `model`, with noise on its float layers."""
    rng = np.random.default_rng(seed)

    def train(layer):
        if layer.dtype.kind != "f":
            return layer.copy()
        return np.asarray(layer + noise * rng.standard_normal(layer.shape), layer.dtype)

    return [Sent(FIRST_NODE + i, {k: train(v) for k, v in model.items()}) for i in range(count)]


def halving(node, model):
    """An honest node's answer in `api.run`: each float layer halved, with a little noise."""
    halved = {k: np.asarray(v / 2, v.dtype) if v.dtype.kind == "f" else v for k, v in model.items()}
    return Sent(node, crowd(halved, 1, noise=1e-3, seed=node)[0].layers)


def small_model():
    rng = np.random.default_rng(1)
    return {
        "w": rng.standard_normal((4, 5)).astype(np.float32),
        "b": rng.standard_normal(12).astype(np.float32),
        "steps": np.array(7),
    }


def plain_mean(replies, key):
    return np.mean([reply.layers[key] for reply in replies], axis=0, dtype=np.float64)


def npy(layer):
    if isinstance(layer, Array):
        return layer.data
    if isinstance(layer, bytes):
        return layer
    buffer = io.BytesIO()
    np.save(buffer, layer)
    return buffer.getvalue()


def npy_with_header(header, payload=b""):
    text = header.encode("latin-1") + b"\n"
    return b"\x93NUMPY\x01\x00" + len(text).to_bytes(2, "little") + text + payload


def record(layers):
    def array(layer):
        if isinstance(layer, bytes):
            return Array("", (), "numpy.ndarray", layer)
        return layer if isinstance(layer, Array) else Array(np.asarray(layer))

    return ArrayRecord({key: array(layer) for key, layer in layers.items()})


def arrays_of(arrays):
    return {key: array.numpy() for key, array in arrays.items()}


def instruction(node, kind="train", content=None):
    return Message(RecordDict(content), dst_node_id=node, message_type=kind)


def message(sent, kind="train"):
    if sent.error is not None:
        return Message(Error(0, sent.error), reply_to=instruction(sent.node, kind))
    content = RecordDict({"metrics": MetricRecord(copy.deepcopy(sent.metrics))})
    if kind == "train":
        content["arrays"] = record(sent.layers)
    return Message(content, reply_to=instruction(sent.node, kind))


class ScriptedGrid:
    """Answers each message with `answer(message)`, a `Sent`."""

    def __init__(self, nodes, answer=None):
        self.nodes, self.answer = list(nodes), answer

    def get_node_ids(self):
        return self.nodes

    def send_and_receive(self, messages, *, timeout=None):
        replies = []
        for each in messages:
            each.object_id  # noqa: B018  # as a real grid does; it leaves caches in the arrays
            replies.append(message(self.answer(each), each.metadata.message_type))
        return replies


@dataclass
class Proxy:
    cid: str


class ScriptedProxy(Proxy):
    """A legacy client that answers with `answer(node, model)`, a `Sent`."""

    def __init__(self, node, answer):
        self.cid, self.answer = str(node), answer

    def _result(self, ins, kind):
        layers = common.parameters_to_ndarrays(ins.parameters)
        results, failures = LEGACY.replies([self.answer(int(self.cid), layers)], kind)
        return (results + failures)[0][1]

    def fit(self, ins, timeout, group_id):
        return self._result(ins, "train")

    def evaluate(self, ins, timeout, group_id):
        return self._result(ins, "evaluate")


def managed(proxies):
    manager = SimpleClientManager()
    for proxy in proxies:
        manager.register(proxy)
    return manager


def connected(replies, silent):
    """The nodes behind a round. FedAvg would wait for ever for fewer than two."""
    nodes = list(dict.fromkeys([*(sent.node for sent in replies), *silent]))
    return nodes if len(nodes) >= 2 else [FIRST_NODE - 1, FIRST_NODE - 2]


def as_delivered(result):
    """A legacy result as `flwr run` hands it to the strategy, if Flower can carry it at all."""
    compat = recorddict_compat
    try:
        if isinstance(result, common.FitRes):
            return compat.recorddict_to_fitres(compat.fitres_to_recorddict(result, True), True)
        return compat.recorddict_to_evaluateres(compat.evaluateres_to_recorddict(result))
    except TypeError:  # such a result can still come from a caller in the same process
        return result


class MessageApi:
    ours = fedrobust
    flower = message_strategies
    train_fn, evaluate_fn = "train_metrics_aggr_fn", "evaluate_metrics_aggr_fn"
    configure_hook, aggregate_hook = "configure_train", "aggregate_train"

    def sampling(self, *, available=2, sampled=2, fraction=1.0):
        """FedAvg's keywords for these minimums and this fraction, in both phases."""
        return {"min_available_nodes": available} | {
            name: value
            for phase in ("train", "evaluate")
            for name, value in [(f"min_{phase}_nodes", sampled), (f"fraction_{phase}", fraction)]
        }

    def strategy(self, name, model, **options):
        return getattr(self.flower, name)(**options)

    def replies(self, replies, kind="train"):
        return [message(sent, kind) for sent in replies]

    def configure(self, strategy, nodes, model, server_round=1, kind="train"):
        """The nodes that the strategy samples, if `nodes` are connected."""
        hook = getattr(strategy, f"configure_{kind}")
        sent = hook(server_round, record(model), ConfigRecord(), ScriptedGrid(nodes))
        return [each.metadata.dst_node_id for each in sent]

    def train(self, strategy, replies, model, server_round=1, silent=()):
        """One round from `model`. Returns the new model, or None, and the metrics."""
        self.configure(strategy, connected(replies, silent), model, server_round)
        arrays, metrics = strategy.aggregate_train(server_round, self.replies(replies))
        return None if arrays is None else arrays_of(arrays), dict(metrics)

    def run(self, strategy, model, nodes, answer, rounds):
        """A whole run in Flower's own loop. Node n answers `answer(n, model)`, a `Sent`."""

        def answer_message(message):
            return answer(message.metadata.dst_node_id, arrays_of(message.content["arrays"]))

        result = strategy.start(ScriptedGrid(nodes, answer_message), record(model), rounds)
        return arrays_of(result.arrays)

    def evaluate(self, strategy, replies):
        metrics = strategy.aggregate_evaluate(1, self.replies(replies, "evaluate"))
        return None if metrics is None else dict(metrics)

    def metrics_fn(self, function):
        """Adapt a function of a list of metric dicts."""
        return lambda contents, _: MetricRecord(function([dict(c["metrics"]) for c in contents]))


class LegacyApi:
    ours = fedrobust.legacy
    flower = legacy_strategies
    train_fn, evaluate_fn = "fit_metrics_aggregation_fn", "evaluate_metrics_aggregation_fn"
    configure_hook, aggregate_hook = "configure_fit", "aggregate_fit"

    def sampling(self, *, available=2, sampled=2, fraction=1.0):
        return {"min_available_clients": available} | {
            name: value
            for phase in ("fit", "evaluate")
            for name, value in [(f"min_{phase}_clients", sampled), (f"fraction_{phase}", fraction)]
        }

    def strategy(self, name, model, **options):
        return getattr(self.flower, name)(initial_parameters=self.parameters(model), **options)

    def parameters(self, layers):
        return common.Parameters([npy(layer) for layer in layers.values()], "numpy.ndarray")

    def replies(self, replies, kind="train"):
        results, failures = [], []
        for sent in replies:
            metrics = copy.deepcopy(sent.metrics)
            count = metrics.pop("num-examples", None)
            status = OK if sent.error is None else common.Status(common.Code(2), sent.error)
            if kind == "train":
                result = common.FitRes(status, self.parameters(sent.layers), count, metrics)
            else:
                result = common.EvaluateRes(status, metrics.pop("loss", None), count, metrics)
            (results if status is OK else failures).append(
                (Proxy(str(sent.node)), as_delivered(result))
            )
        return results, failures

    def configure(self, strategy, nodes, model, server_round=1, kind="train"):
        hook = strategy.configure_fit if kind == "train" else strategy.configure_evaluate
        sent = hook(server_round, self.parameters(model), managed(Proxy(str(n)) for n in nodes))
        return [int(proxy.cid) for proxy, _ in sent]

    def train(self, strategy, replies, model, server_round=1, silent=()):
        self.configure(strategy, connected(replies, silent), model, server_round)
        parameters, metrics = strategy.aggregate_fit(server_round, *self.replies(replies))
        if parameters is None:
            return None, metrics
        layers = common.parameters_to_ndarrays(parameters)
        names = model if len(model) == len(layers) else replies[0].layers
        return dict(zip(names, layers, strict=True)), metrics

    def run(self, strategy, model, nodes, answer, rounds):
        def named(layers):
            return dict(zip(model, layers, strict=True))

        proxies = [ScriptedProxy(n, lambda n, layers: answer(n, named(layers))) for n in nodes]
        # Flower's FedAvg gives up its initial parameters to the first run.
        strategy.initial_parameters = self.parameters(model)
        server = Server(client_manager=managed(proxies), strategy=strategy)
        server.fit(rounds, None)
        return named(common.parameters_to_ndarrays(server.parameters))

    def evaluate(self, strategy, replies):
        loss, metrics = strategy.aggregate_evaluate(1, *self.replies(replies, "evaluate"))
        return None if loss is None else {"loss": loss, **metrics}

    def metrics_fn(self, function):
        return lambda pairs: function([{"num-examples": n, **metrics} for n, metrics in pairs])


MESSAGES, LEGACY = MessageApi(), LegacyApi()
