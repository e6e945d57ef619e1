"""Aggregate the replies of the message API, for `FedRobust` and `Robust` alike.

A function's `inner` is the aggregation hook of the strategy that is being protected, if there is
one. It gets a single reply that stands for all.
"""

import copy
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

from flwr.app import (
    ArrayRecord,
    ConfigRecord,
    Message,
    MessageType,
    Metadata,
    MetricRecord,
    RecordDict,
)
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

from fedrobust.defence.engine import Engine
from fedrobust.defence.round import Aggregate
from fedrobust.flower.bases import Defended
from fedrobust.flower.message.receiving import SUPERLINK, credit
from fedrobust.flower.records import note_contributions, to_record
from fedrobust.flower.run import Phase, Run
from fedrobust.flower.wrapping.patching import intercepted, standing_in
from fedrobust.flower.wrapping.stepping import keep_sound
from fedrobust.reporting.report import METRIC_PREFIX, NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import Inbox, Reply
from fedrobust.screening.metrics import average_arrays, typical
from fedrobust.screening.npy import Model, view_if_sound
from fedrobust.screening.tally import Tally
from fedrobust.screening.uploads import OVERSIZED, join, oversized, separate

MetricsFn: TypeAlias = Callable[[list[RecordDict], str], MetricRecord]
EvaluateFn: TypeAlias = Callable[[int, ArrayRecord], MetricRecord | None]
Trained: TypeAlias = tuple[ArrayRecord | None, MetricRecord | None]
Inner: TypeAlias = Callable[[int, list[Message]], Any]

_LONGEST_NAME = 256  # characters of a record's name, which `join` repeats for each of its layers


def aggregate_train(
    defended: Defended, server_round: int, replies: Iterable[Message], inner: Inner | None
) -> Trained:
    """The new model, or None to keep the old one, and the round's metrics."""
    run, core = defended._fedrobust_run, defended._fedrobust_core
    received = _Replies(defended, "train", server_round, replies)
    if not received.inbox.received and not getattr(core, "fraction_train", 1):
        return None, None
    aggregate = run.train(server_round, received.inbox)
    if aggregate is None:
        return None, MetricRecord({**run.defence.headline()})
    metrics = received.metrics(aggregate.tally, getattr(core, "train_metrics_aggr_fn", None))
    model, run.defence.records = separate(aggregate.model)
    if inner is None:
        arrays = to_record(model)
    else:
        reply = received.stand_in(aggregate.tally, run.by_trust(aggregate.tally), aggregate.model)
        with (
            standing_in(core, train_metrics_aggr_fn=lambda *_: metrics),
            intercepted(core, "aggregate_train", _stepping(run, core, aggregate, received.main)),
        ):
            arrays, metrics = inner(server_round, [reply])
        if arrays is not None:
            mended = keep_sound(view_if_sound(arrays), aggregate, run.defence.current)
            arrays = _updated(arrays, mended)
    return arrays, MetricRecord({**(metrics or {}), **run.defence.headline()})


def aggregate_evaluate(
    defended: Defended, server_round: int, replies: Iterable[Message], inner: Inner | None
) -> MetricRecord | None:
    """Robust averages of the usable replies' metrics, or None if there are too few."""
    run, core = defended._fedrobust_run, defended._fedrobust_core
    received = _Replies(defended, "evaluate", server_round, replies)
    tally: Tally | None = run.evaluate(server_round, received.inbox)
    if tally is None:
        return None
    metrics = received.metrics(tally, getattr(core, "evaluate_metrics_aggr_fn", None))
    if inner is None:
        return metrics
    arrays = average_arrays(tally.replies, tally.settings)
    reply = received.stand_in(tally, run.by_trust(tally), arrays)
    with standing_in(core, evaluate_metrics_aggr_fn=lambda *_: metrics):
        result: MetricRecord | None = inner(server_round, [reply])
    return result


def _stepping(run: Run, core: object, aggregate: Aggregate, main: str) -> Callable[..., Trained]:
    """What runs in place of Flower's own `aggregate_train`: the same, between a `Stepper`.

    Flower's code takes one `ArrayRecord`, so it gets only the `main` one.
    """

    def step(flowers: Inner, server_round: int, replies: Iterable[Message]) -> Trained:
        listed = list(replies)
        is_one = len(listed) == 1 and listed[0].has_content()
        records = dict(listed[0].content.array_records) if is_one else {}
        name = next(iter(records)) if len(records) == 1 else main
        if name not in records:  # a subclass has made replies of its own
            unguarded: Trained = flowers(server_round, listed)
            return unguarded
        record, reply = records[name], copy.copy(listed[0])
        target = view_if_sound(record)
        changed = run.stepper.prepare(core, target, aggregate, run.defence.current)
        others = {key: each for key, each in reply.content.items() if key not in records}
        reply.content = RecordDict({**others, name: _updated(record, changed)})
        arrays, metrics = flowers(server_round, [reply])
        if arrays is not None:
            stepped = view_if_sound(arrays)
            changed = run.stepper.finish(core, stepped, target, aggregate, run.defence.current)
            arrays = _updated(arrays, changed)
        return arrays, metrics

    return step


def _updated(arrays: ArrayRecord, layers: Model) -> ArrayRecord:
    return ArrayRecord({**arrays, **to_record(layers)}) if layers else arrays


class _Replies:
    """A round's replies as an `Inbox`, with the messages behind it.

    `main` names the `ArrayRecord` that holds the model.
    """

    def __init__(
        self, defended: Defended, phase: Phase, server_round: int, replies: Iterable[Message]
    ) -> None:
        run, core = defended._fedrobust_run, defended._fedrobust_core
        credited = credit(replies, sent := run.envelopes(phase, server_round))
        run.note_senders(credited.impostors, {})
        self.inbox = Inbox(str(getattr(core, "weighted_by_key", "num-examples")))
        self.main = str(getattr(core, "arrayrecord_key", "arrays"))
        self.messages: dict[NodeId, Message] = {}
        self._train, unnamed = phase == "train", []
        for message in credited.replies:
            if not message.has_error():
                self.messages.setdefault(message.metadata.src_node_id, message)
        self._read(run.defence)
        superlink_is_node = any(each.dst_node_id == SUPERLINK for each in sent)
        unseen = dict(self.messages)
        for message in credited.replies:
            node = message.metadata.src_node_id
            if not message.has_error():
                if unseen.pop(node, None) is None:
                    self.inbox.add(Reply(node, {}, {}))  # which only notes the duplicate
            elif node == SUPERLINK and not superlink_is_node:
                unnamed.append(message.error.reason)
            else:
                self.inbox.add_failure(node, message.error.reason)
        self.inbox.add_unnamed_failures(unnamed)

    def _read(self, defence: Engine) -> None:
        contents = {node: each.content.values() for node, each in self.messages.items()}
        refused = oversized(contents, defence.current)
        arrays: dict[NodeId, dict[str, Any]] = {}
        metrics: dict[NodeId, dict[str, object]] = {}
        for node, message in self.messages.items():
            if node in refused or max(map(len, message.content), default=0) > _LONGEST_NAME:
                self.inbox.refuse(node, OVERSIZED)
                continue
            arrays[node], metrics[node] = {}, {}
            # Not `array_records` and the like, which are slow and write to the reply.
            for name, record in message.content.items():
                if isinstance(record, ArrayRecord):
                    arrays[node][name] = record
                elif isinstance(record, MetricRecord):
                    metrics[node].update(record.items())
        main = self._choose_main(list(arrays.values()), defence) if self._train else None
        for node, records in arrays.items():
            is_alone = self._train and len(records) == 1
            upload = next(iter(records.values())) if is_alone else join(records, main)
            self.inbox.add(Reply(node, upload, metrics[node]))

    def _choose_main(self, replies: list[dict[str, Any]], defence: Engine) -> str | None:
        """The record named by `arrayrecord_key`, or else the first that has the model's layers.

        None leaves it to `decode` to make a model of several records.
        """
        layers, votes = (defence.current or {}).keys(), Counter[tuple[str, bool]]()
        for records in filter(None, replies):
            ranks = {n: (n == self.main, not layers.isdisjoint(r)) for n, r in records.items()}
            name = max(ranks, key=ranks.__getitem__)
            votes[name, name != self.main and len(records) > 1] += 1
        if not votes:
            return None
        name, is_guess = min(votes, key=lambda choice: (-votes[choice], choice))
        if is_guess and defence.settings.decode is not None:
            return None
        if is_guess and "main record" not in defence.state.said:
            defence.state.said.append("main record")
            self.inbox.notes.append(
                f"took record {quote(name)} for the model; name it {quote(self.main)} to be sure"
            )
        self.main = name
        return name

    def _homes(self, tally: Tally) -> dict[str, str]:
        """For each metric, the name of the record in which most usable replies have it."""
        homes = Counter(
            (key, name)
            for reply in tally.replies
            for name, record in self.messages[reply.node].content.items()
            if isinstance(record, MetricRecord)
            for key in record
        )
        return dict(pair for pair, _ in reversed(homes.most_common()))

    def stand_in(self, tally: Tally, by_trust: Sequence[NodeId], arrays: Model) -> Message:
        """One reply for all, from no node in particular, with the records that most replies have.

        It holds `arrays` and the robust metrics. What cannot be averaged has its typical value.
        """
        messages = [self.messages[node] for node in by_trust]
        content = RecordDict()
        for (name, key), value in typical([_configs(each) for each in messages]).items():
            content.config_records.setdefault(name, ConfigRecord())[key] = copy.copy(value)
        model, records = separate(arrays)
        for name, layers in (({self.main: model} if self._train else {}) | records).items():
            content[name] = to_record(layers)
        sent: dict[str, Any] = typical([self.inbox.replies[node].metrics for node in by_trust])
        content[self._homes(tally).get(self.inbox.count_key, "metrics")] = MetricRecord(
            {**copy.deepcopy(sent), **tally.metrics, self.inbox.count_key: tally.examples}
        )
        like = messages[0].metadata
        kind = MessageType.TRAIN if self._train else MessageType.EVALUATE
        metadata = Metadata(
            like.run_id, "", SUPERLINK, like.dst_node_id, "", "", time.time(), like.ttl, kind
        )
        reply: Message = Message(content=content, metadata=metadata)  # type: ignore[call-overload]
        note_contributions(reply, self.inbox, tally.weights)
        return reply

    def metrics(self, tally: Tally, function: MetricsFn | None) -> MetricRecord:
        """The round's metrics: robust averages, unless the user has a function for them."""
        robust = MetricRecord({**tally.metrics})
        if function is None or function is aggregate_metricrecords:
            return robust
        homes = self._homes(tally)

        def call(replies: list[Reply], mend: bool) -> dict[str, Any]:
            contents = [_copied(self.messages[reply.node].content, mend) for reply in replies]
            for reply, content in zip(replies, contents, strict=True) if mend else ():
                for key, value in tally.mended(reply).items():
                    record = content.metric_records.setdefault(homes[key], MetricRecord())
                    record[key] = copy.copy(value)
            return dict(MetricRecord({**function(contents, self.inbox.count_key)}))

        metrics = tally.users_metrics(call)
        return robust if metrics is None else MetricRecord(metrics)


def _copied(content: RecordDict, without_metrics: bool) -> RecordDict:
    """A copy that a user's function may consume. It shares the arrays' bytes."""
    copied = RecordDict()
    for name, record in content.items():
        if not (without_metrics and isinstance(record, MetricRecord)):
            own: Any = {k: copy.copy(record[k]) for k in record if not k.startswith(METRIC_PREFIX)}
            copied[name] = type(record)()
            copied[name].update(own)  # The constructor would load spooled arrays.
    return copied


def _configs(message: Message) -> dict[tuple[str, str], Any]:
    """The values in a message's `ConfigRecord`s, by the record's name and the key."""
    return {
        (name, key): value
        for name, record in message.content.items()
        if isinstance(record, ConfigRecord)
        for key, value in record.items()
    }
