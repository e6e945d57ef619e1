"""Send instructions over a grid, and know which node each reply came from.

The ids that a ServerApp reads in a reply are decoded from bytes that the node uploaded. Only the
envelope, which the SuperLink checks and `send_and_receive` throws away, says which instruction
was answered.
"""

import copy
import json
import math
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from queue import Empty, SimpleQueue
from statistics import median_low
from typing import Any, TypeAlias

from flwr.app import Error, Message, Metadata, RecordDict
from flwr.serverapp import Grid

from fedrobust.flower.wrapping.patching import Proxy
from fedrobust.reporting.text import quote
from fedrobust.screening import uploads
from fedrobust.screening.npy import Malformed
from fedrobust.screening.uploads import MOST_TIMES, OVERSIZED, Size, repeats_too_much, size_of

try:
    from flwr.proto.message_pb2 import ConfirmMessageReceivedRequest, PullObjectRequest
    from flwr.proto.runtime_pb2 import PullAppMessagesRequest
    from flwr.supercore.constant import HEAD_BODY_DIVIDER
    from flwr.supercore.inflatable import inflatable_object as objects
    from flwr.supercore.inflatable.inflatable_utils import inflate_object_from_contents
    from flwr.superlink.grid import HttpGrid, InMemoryGrid

    _KNOWS_GRIDS = hasattr(HttpGrid, "_runtime_client")
except ImportError:  # Another release's grids are read through their public methods.
    _KNOWS_GRIDS = False

SUPERLINK = 1  # the SuperLink's node id, under which it reports a node that it has lost

# Seconds between polls: a small share of the time waited so far, and at most Flower's own 3.
_SHORTEST_PAUSE, _PAUSE_SHARE, _LONGEST_PAUSE = 0.05, 0.02, 3.0
_IDLE_REQUESTS = 100  # a second, for replies that have to be asked after one by one
_TURN = 1.0  # seconds for which one reply may keep the others waiting
_FEW_PARTS = 200  # objects of a reply that are always fetched, even after the deadline

# An instruction's id, with its reply or with what decoding that raised.
Arrival: TypeAlias = tuple[str, Message | Exception]


@dataclass
class Received:
    """Replies under their true senders' ids.

    `impostors` claimed another id. `undecodable` has a reason for each reply that could not be
    read, for which `replies` holds an error.
    """

    replies: list[Message] = field(default_factory=list)
    impostors: set[int] = field(default_factory=set)
    undecodable: dict[int, str] = field(default_factory=dict)

    def add(self, instruction: Metadata, reply: Message | Exception) -> None:
        """Credit a reply to the node that `instruction` went to."""
        node = instruction.dst_node_id
        if isinstance(reply, Exception):
            reason = f"sent a reply that cannot be decoded ({quote(repr(reply), 100)})"
            reason = str(reply) if isinstance(reply, Malformed) else reason
            self.undecodable[node], reply = reason, _failure(instruction, reason)
        claimed = reply.metadata.src_node_id
        if claimed != node and not (claimed == SUPERLINK and reply.has_error()):
            self.impostors.add(node)
        if (claimed, reply.metadata.reply_to_message_id) != (node, instruction.message_id):
            body = {"error": reply.error} if reply.has_error() else {"content": reply.content}
            reply = _answer(instruction, **body)
        self.replies.append(reply)


def exchange(
    grid: Grid,
    messages: Iterable[Message],
    timeout: float | None,
    keep: Callable[[Message], Message] = lambda reply: reply,
) -> Received:
    """As `grid.send_and_receive`. Each reply passes through `keep` as soon as it has arrived.

    A reply that is complete within `timeout` seconds is fetched, however long that takes. Nothing
    that a node uploads makes this raise, and an unfinished upload is not waited for any longer.
    """
    messages, received = list(messages), Received()
    if not messages:
        return received
    model = size_of(messages[0].content.values())

    def sized_up(reply: Message | Exception) -> Message | Exception:
        if isinstance(reply, Exception):
            return reply
        size = size_of(reply.content.values() if reply.has_content() else ())
        return Malformed(OVERSIZED) if repeats_too_much(size, model) else keep(reply)

    sent = _push(grid, messages)
    if not sent:  # An oversized reply stays as it is, for the defence to set aside.
        replies = [
            kept if isinstance(kept := sized_up(reply), Message) else reply
            for reply in grid.send_and_receive(messages, timeout=timeout)
        ]
        return credit(replies, [each.metadata for each in messages])
    is_known = _KNOWS_GRIDS and isinstance(grid, HttpGrid)
    puller = (_EnvelopePuller if is_known else _Puller)(grid, sent, model)
    deadline = math.inf if timeout is None else puller.began + timeout
    while True:
        is_last = time.monotonic() >= deadline
        for message_id, reply in puller.poll(is_last):
            received.add(sent.pop(message_id), sized_up(reply))
            del reply  # or it would stay in memory while the next one arrives
        if is_last or not sent:
            break
        time.sleep(max(min(puller.pause(), deadline - time.monotonic()), 0))
    for message_id in sent.keys() & puller.begun:
        reason = "its upload did not finish in time"
        received.add(sent[message_id], _failure(sent[message_id], reason))
    # Sums in one order give the same bits, whoever was fastest.
    received.replies.sort(key=lambda reply: reply.metadata.src_node_id)
    return received


def credit(replies: Iterable[Message], sent: Sequence[Metadata]) -> Received:
    """The most that can be told of replies that other code has pulled.

    A node is not told the ids of other nodes' instructions. So the id that a reply quotes says
    more than the sender that it names, and one that quotes none of ours cannot displace it.
    """
    instructions = {each.message_id: each for each in sent if each.message_id}
    received, unmatched = Received(), []
    for reply in replies:
        if instruction := instructions.get(reply.metadata.reply_to_message_id):
            received.add(instruction, reply)
        else:
            unmatched.append(reply)
    heard = {reply.metadata.src_node_id for reply in received.replies}
    received.replies += [each for each in unmatched if each.metadata.src_node_id not in heard]
    return received


def receive_for(proxy: Any) -> None:
    """Have a legacy client's replies sized up before Flower inflates them."""
    if _KNOWS_GRIDS and isinstance(getattr(proxy, "grid", None), HttpGrid):
        proxy.grid = _ProxysGrid(proxy.grid)


class _ProxysGrid(Proxy):
    def send_and_receive(self, messages: Iterable[Message], timeout: float | None = None) -> Any:
        return exchange(self._target, messages, timeout).replies


def _push(grid: Grid, messages: list[Message]) -> dict[str, Metadata]:
    """The instructions that the grid took, by id. None if it offers only `send_and_receive`."""
    ids: list[str] = []
    if hasattr(grid, "push_messages") and hasattr(grid, "pull_messages"):
        with suppress(NotImplementedError):
            ids = list(grid.push_messages(messages) or ())
    if len(ids) != len(messages):  # Some grids leave out those that they refuse.
        taken = set(ids)
        ids = [each.metadata.message_id * (each.metadata.message_id in taken) for each in messages]
    sent = {id_: copy.copy(each.metadata) for id_, each in zip(ids, messages, strict=True) if id_}
    for message_id, metadata in sent.items():
        vars(metadata)["_message_id"] = message_id  # as Flower's grids do; there is no setter
    return sent


def _answer(instruction: Metadata, **body: Any) -> Message:
    like: Message = Message(content=RecordDict(), metadata=instruction)  # type: ignore[call-overload]
    return Message(**body, reply_to=like)


def _failure(instruction: Metadata, reason: str) -> Message:
    return _answer(instruction, error=Error(0, reason))


class _Puller:
    """Polls any grid, by one instruction's id at a time: then no reply can pass for another.

    The caller takes an id out of `waiting` when its reply has been yielded. `begun` holds those
    whose replies are on their way.
    """

    def __init__(self, grid: Grid, waiting: Mapping[str, Metadata], model: Size) -> None:
        self.grid, self.waiting, self.model = grid, waiting, model
        self.began = time.monotonic()
        self.begun: dict[str, Any] = {}
        self.idle = 0  # requests of the last poll that brought nothing
        self._seconds: list[float] = []  # that each finished pull took

    def pause(self) -> float:
        usual = _PAUSE_SHARE * (time.monotonic() - self.began)
        requests = max(self.idle, threading.active_count())  # Legacy clients have a thread each.
        return max(min(usual, _LONGEST_PAUSE), _SHORTEST_PAUSE, requests / _IDLE_REQUESTS)

    def poll(self, is_last: bool) -> Iterator[Arrival]:
        if _KNOWS_GRIDS and type(self.grid) is InMemoryGrid:  # It hands over what it has checked.
            for reply in self.grid.pull_messages(list(self.waiting)):
                yield reply.metadata.reply_to_message_id, reply
            return
        self.idle = 0
        for message_id in list(self.waiting):
            if message_id not in self.begun:
                # In a thread, since a pull blocks for minutes on an unfinished upload.
                result = SimpleQueue[list[Message | Exception]]()
                self.begun[message_id] = time.monotonic(), result
                threading.Thread(target=self._pull, args=(message_id, result), daemon=True).start()
            yield from self._collect(message_id, _TURN)
        # Only the others' time tells a slow pull from a blocked one, or failing that the round's.
        waited = time.monotonic() - self.began
        for message_id in list(self.begun) if is_last else ():
            seconds = MOST_TIMES * median_low(self._seconds) if self._seconds else waited
            yield from self._collect(message_id, seconds)

    def _collect(self, message_id: str, seconds: float) -> Iterator[Arrival]:
        """The pull's reply, if it has one by the time that it has run for `seconds`."""
        began, result = self.begun[message_id]
        try:
            pulled = result.get(timeout=max(began + seconds - time.monotonic(), 0))
        except Empty:
            return
        del self.begun[message_id]
        self.idle += not pulled
        if pulled and _is_connection_fault(pulled[0]):
            raise pulled[0]
        if pulled:
            yield message_id, pulled.pop(0)

    def _pull(self, message_id: str, result: SimpleQueue[list[Message | Exception]]) -> None:
        began = time.monotonic()
        try:
            replies = list(self.grid.pull_messages([message_id]))
            self._seconds += [time.monotonic() - began for each in replies if each.has_content()]
            result.put([*replies])
        except Exception as error:
            result.put([error])


def _is_connection_fault(error: object) -> bool:
    """Such a fault is the server's own, and must not be held against a node."""
    packages = {base.__module__.partition(".")[0] for base in type(error).__mro__}
    return isinstance(error, OSError) or not packages.isdisjoint({"grpc", "httpx"})


@dataclass
class _Upload:
    """A reply's objects at the SuperLink. `missing` is fetched from its end."""

    root: str
    missing: list[str]
    fetched: dict[str, bytes] = field(default_factory=dict)


class _EnvelopePuller(_Puller):
    """Asks a SuperLink for all envelopes in one request, then fetches the replies one by one."""

    grid: "HttpGrid"

    def __init__(self, grid: Grid, waiting: Mapping[str, Metadata], model: Size) -> None:
        super().__init__(grid, waiting, model)
        self._client = self.grid._runtime_client
        self._asker: dict[str, Any] = {"node": self.grid.node, "run_id": self.grid.run.run_id}
        self._parts = dict.fromkeys(waiting, 0)  # the number of objects in each reply

    def poll(self, is_last: bool) -> Iterator[Arrival]:
        if unanswered := self.waiting.keys() - self.begun.keys():
            found = self._client.PullMessages(PullAppMessagesRequest(message_ids=unanswered))
            for envelope, tree in zip(found.messages_list, found.message_object_trees, strict=True):
                # A node uploads in this order, so once the last is there, the others are too.
                ids = dict.fromkeys(each.object_id for each in objects.iterate_object_tree(tree))
                if (answered := envelope.metadata.reply_to_message_id) in unanswered:
                    self.begun[answered] = _Upload(envelope.metadata.message_id, list(ids))
                    self._parts[answered] = len(ids)
        self.idle = 0
        # A layer is two objects or more. Only far more than is usual can run out of time.
        usual = max(2 * self.model.keys, median_low(self._parts.values()))
        most_parts = max(_FEW_PARTS, MOST_TIMES * usual)
        # The shortest first, so that a reply of endless parts starves no other.
        for message_id, upload in sorted(self.begun.items(), key=lambda each: len(each[1].missing)):
            if is_last and len(upload.missing) > most_parts:
                del self.begun[message_id]
                yield message_id, Malformed(OVERSIZED)
            elif not self._fetch(upload, math.inf if is_last else _TURN):
                del self.begun[message_id]
                yield message_id, _failure(self.waiting[message_id], "its upload was abandoned")
            elif not upload.missing:
                del self.begun[message_id]
                yield message_id, self._decode(upload)
            elif upload.fetched:  # Its turn is over: look for shorter ones.
                return

    def pause(self) -> float:
        is_fetching = any(upload.fetched for upload in self.begun.values())
        return 0.0 if is_fetching else super().pause()

    def _fetch(self, upload: _Upload, seconds: float) -> bool:
        """Fetch for so long, or up to a part that is not there yet. False if it never will be."""
        end = time.monotonic() + seconds
        while upload.missing and time.monotonic() < end:
            request = PullObjectRequest(object_id=upload.missing[-1], **self._asker)
            part = self._client.PullObject(request)
            if not part.object_available:
                # Many unfinished uploads must not each hold a model's worth of memory.
                upload.missing[:0], upload.fetched = list(upload.fetched), {}
                self.idle += 1
                return bool(part.object_found)
            upload.fetched[upload.missing.pop()] = part.object_content
        return True

    def _decode(self, upload: _Upload) -> Message | Exception:
        self._client.ConfirmMessageReceived(
            ConfirmMessageReceivedRequest(message_object_id=upload.root, **self._asker)
        )
        parts, upload.fetched = upload.fetched, {}
        try:
            if repeats_too_much(_size_of_parts(upload.root, parts), self.model):
                return Malformed(OVERSIZED)
            reply = inflate_object_from_contents(upload.root, parts)
        except Exception as error:
            return error.with_traceback(None)
        if not isinstance(reply, Message):
            return TypeError("it is no Message")
        vars(reply.metadata)["_message_id"] = upload.root
        return reply


def _size_of_parts(root: str, parts: Mapping[str, bytes]) -> Size:
    """The size of a reply that Flower has not inflated yet. Each object is read once."""
    heads = {id_: objects.get_object_head_values_from_object_content(parts[id_]) for id_ in parts}
    own = {  # All but the arrays' values is read entry by entry.
        id_: len(parts[id_]) * (1 if kind == "ArrayChunk" else uploads.ENTRY_BYTES)
        for id_, (kind, _, _) in heads.items()
    }
    totals: dict[str, int] = {}

    def total(id_: str) -> int:
        if id_ not in totals:
            kind, children, _ = heads[id_]
            references = Counter[str]()
            if kind in ("RecordDict", "ArrayRecord", "Array"):
                body = json.loads(parts[id_].partition(HEAD_BODY_DIVIDER)[2].decode())
                if kind != "Array":
                    references.update(body.values())
                elif all(heads[child][0] == "ArrayChunk" for child in children):
                    references.update(children[index] for index in body["arraychunk_ids"])
                else:  # Each level would hold a copy of all below it.
                    raise TypeError("an Array holds other objects than chunks")
            # Flower inflates a child even if nothing refers to it.
            counted = references | Counter(set(children))
            totals[id_] = own[id_] + sum(times * total(child) for child, times in counted.items())
        return totals[id_]

    repeated = total(root) - sum(own[id_] for id_ in totals)
    return Size(len(totals), sum(len(parts[id_]) for id_ in totals), repeated)
