"""A round's replies in the message API: how they are read, and what a wrapped strategy gets."""

import copy
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from flwr.app import ArrayRecord, ConfigRecord, Message, Metadata, MetricRecord, RecordDict
from flwr.serverapp.strategy.strategy_utils import aggregate_metricrecords

from fedrobust.defence.engine import Engine
from fedrobust.defence.round import Aggregate
from fedrobust.flower.bases import Defended, Hook
from fedrobust.flower.message.receiving import SUPERLINK, credit
from fedrobust.flower.records import note_contributions, to_record
from fedrobust.flower.rounds import Replies
from fedrobust.flower.run import Phase
from fedrobust.reporting.report import METRIC_PREFIX, NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import Inbox, Reply
from fedrobust.screening.metrics import typical
from fedrobust.screening.npy import Model, view_if_sound
from fedrobust.screening.tally import Tally
from fedrobust.screening.uploads import OVERSIZED, join, oversized, separate

_LONGEST_NAME = 256  # characters of a record's name, which `join` repeats for each of its layers


class Messages(Replies[ArrayRecord]):
    """`main` names the `ArrayRecord` that holds the model."""

    train_hook = "aggregate_train"
    metrics_options: ClassVar = {
        "train": "train_metrics_aggr_fn",
        "evaluate": "evaluate_metrics_aggr_fn",
    }

    def __init__(
        self, defended: Defended, phase: Phase, server_round: int, replies: Iterable[Message]
    ) -> None:
        super().__init__(defended, phase, server_round)
        run, core = self.run, self.core
        credited = credit(replies, sent := run.envelopes(phase, server_round))
        run.note_senders(credited.impostors, {})
        self.inbox = Inbox(str(getattr(core, "weighted_by_key", "num-examples")))
        self.main = str(getattr(core, "arrayrecord_key", "arrays"))
        self.originals: dict[NodeId, Message] = {}
        self._train, unnamed = phase == "train", []
        for message in credited.replies:
            if not message.has_error():
                self.originals.setdefault(message.metadata.src_node_id, message)
        self._read(run.defence)
        superlink_is_node = any(each.dst_node_id == SUPERLINK for each in sent)
        unseen = dict(self.originals)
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
        contents = {node: each.content.values() for node, each in self.originals.items()}
        refused = oversized(contents, defence.current)
        arrays: dict[NodeId, dict[str, Any]] = {}
        metrics: dict[NodeId, dict[str, object]] = {}
        for node, message in self.originals.items():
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
        if is_guess:
            self.inbox.advice["main record"] = (
                f"took record {quote(name)} for the model; name it {quote(self.main)} to be sure"
            )
        self.main = name
        return name

    def view(self, weights: ArrayRecord) -> Model:
        return view_if_sound(weights)

    def pack(self, layers: Model, others: ArrayRecord | None = None) -> ArrayRecord:
        return ArrayRecord({**(others or {}), **to_record(layers)})

    def pack_metrics(self, metrics: Mapping[str, Any]) -> MetricRecord:
        return MetricRecord({**metrics})

    def report(self, tally: Tally, function: Hook | None) -> dict[str, Any]:
        if function is None or function is aggregate_metricrecords:
            return tally.metrics

        def call(replies: list[Reply]) -> MetricRecord:
            contents = [_copied(self.originals[reply.node].content) for reply in replies]
            return self.pack_metrics(function(contents, self.inbox.count_key))

        return tally.report(call, self.run.defence.log.warn)

    def hand_over(
        self, inner: Hook, tally: Tally, arrays: Model, usual: dict[str, Any], nodes: list[NodeId]
    ) -> Any:
        """The reply is from no node in particular."""
        messages, content = [self.originals[node] for node in nodes], RecordDict()
        for (name, key), value in typical([_configs(each) for each in messages]).items():
            content.config_records.setdefault(name, ConfigRecord())[key] = copy.copy(value)
        model, records = separate(arrays)
        for name, layers in (({self.main: model} if self._train else {}) | records).items():
            content[name] = to_record(layers)
        homes = Counter(
            name
            for message in messages
            for name, record in message.content.items()
            if isinstance(record, MetricRecord) and self.inbox.count_key in record
        )
        content[max(homes, key=homes.__getitem__, default="metrics")] = MetricRecord(
            copy.deepcopy(usual | {self.inbox.count_key: tally.examples})
        )
        like = messages[0].metadata
        metadata = Metadata(
            like.run_id, "", SUPERLINK, like.dst_node_id, "", "", time.time(), like.ttl, self.phase
        )
        reply: Message = Message(content=content, metadata=metadata)  # type: ignore[call-overload]
        note_contributions(reply, self.inbox, tally.weights)
        return inner(self.server_round, [reply])

    def step(
        self, aggregate: Aggregate, flowers: Hook, server_round: int, replies: Iterable[Message]
    ) -> Any:
        """Flower's code takes one `ArrayRecord`, so it gets only the `main` one."""
        listed = list(replies)
        is_one = len(listed) == 1 and listed[0].has_content()
        records = dict(listed[0].content.array_records) if is_one else {}
        name = next(iter(records)) if len(records) == 1 else self.main
        if name not in records:  # a subclass has made replies of its own
            return flowers(server_round, listed)

        def step(arrays: ArrayRecord) -> Any:
            reply = copy.copy(listed[0])
            others = {key: each for key, each in reply.content.items() if key not in records}
            reply.content = RecordDict({**others, name: arrays})
            return flowers(server_round, [reply])

        return self.guarded(aggregate, records[name], step)


def _copied(content: RecordDict) -> RecordDict:
    """A copy that a user's function may consume. It shares the arrays' bytes."""
    copied = RecordDict()
    for name, record in content.items():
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
