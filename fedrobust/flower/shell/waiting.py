"""Wait for enough nodes to connect, but not for those that are excluded."""

import time
from collections.abc import Callable
from logging import INFO

from flwr.common import log

from fedrobust.flower.logs import warn

_POLL_SECONDS = 0.5


def wait_for_nodes(minimum: int, excluded: int, count: Callable[[], tuple[int, int]]) -> int:
    """Wait for `minimum` nodes, less the `excluded`, and return how many can be sampled.

    `count` gives the number of connected nodes, and of those among them that are not excluded.
    """
    needed, logged = max(minimum - excluded, 1), None
    while True:
        connected, eligible = count()
        if eligible >= needed or connected >= minimum:
            break
        if eligible != logged:
            log(INFO, "Waiting for nodes to connect: %d of at least %d.", eligible, needed)
            logged = eligible
        time.sleep(_POLL_SECONDS)
    if connected and not eligible:
        warn("every connected node is excluded, so none can be sampled")
    return eligible
