"""What it takes to run Flower's strategies and ClientApps in one process, with no network."""

import logging
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, Protocol

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp

_RUN_ID = 1


class Nodes(Protocol):
    """The part of Flower's `Grid` that a strategy uses."""

    def get_node_ids(self) -> Iterable[int]: ...

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]: ...


class InProcessGrid:
    """Node `node_ids[i]` has the partition-id i. An exception in the app is not caught."""

    def __init__(
        self, app: ClientApp, node_ids: Sequence[int], run_config: Mapping[str, Any]
    ) -> None:
        allow_messages_outside_a_run()
        self._app = app
        self._contexts = {
            node: Context(
                run_id=_RUN_ID,
                node_id=node,
                node_config={"partition-id": partition, "num-partitions": len(node_ids)},
                state=RecordDict(),
                run_config=dict(run_config),
            )
            for partition, node in enumerate(node_ids)
        }

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        replies = []
        for message in messages:
            # A strategy's messages share their records, which a client may change.
            message.content = RecordDict(
                {k: record.copy() for k, record in message.content.items()}
            )
            replies.append(self._app(message, self._contexts[message.metadata.dst_node_id]))
        return replies


def allow_messages_outside_a_run() -> None:
    """A new `Message` reads its sender from this internal class, which older releases lack."""
    with suppress(ImportError):
        from flwr.supercore.task_identity import TaskIdentity

        TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = _RUN_ID, 1, 1


@contextmanager
def flower_log_from(level: int) -> Iterator[None]:
    """Hide Flower's messages below this level."""
    logger = logging.getLogger("flwr")
    before = logger.level
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(before)


@contextmanager
def own_global_random() -> Iterator[None]:
    """Let a block seed Python's global generator, and give the caller's state back after it."""
    before = random.getstate()
    try:
        yield
    finally:
        random.setstate(before)
