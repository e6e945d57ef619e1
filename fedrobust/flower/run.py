"""What a strategy notes between sending a round's instructions and reading its replies."""

import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from logging import INFO
from pathlib import Path
from typing import Any, Literal, TypeAlias

from flwr.app import Array, ConfigRecord, Message, Metadata
from flwr.common import log

from fedrobust.defence.engine import Engine
from fedrobust.defence.round import Aggregate
from fedrobust.flower.wrapping.stepping import Stepper
from fedrobust.reporting.logs import warn
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.signs import FALSE_ID
from fedrobust.reporting.text import label, some
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.npy import Model
from fedrobust.screening.tally import Tally

Phase: TypeAlias = Literal["train", "evaluate"]

_PRIVACY_WARNING = (
    "this strategy runs inside one of Flower's differential-privacy wrappers. Their noise is "
    "calibrated for a plain mean, so the privacy guarantee does not hold for a robust one. They "
    "also handle the replies first, so one bad reply can skip a round or end the run. "
    'mode="observe" keeps their guarantee'
)

_POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Sample:
    """The nodes that were sent instructions, out of how many that could have been.

    Only the message API has the rest: the instructions' metadata, the nodes that answered under
    another id, and why some replies could not be decoded.
    """

    nodes: Sequence[NodeId]
    connected: int
    envelopes: Sequence[Metadata] = ()
    impostors: set[NodeId] = field(default_factory=set)
    undecodable: dict[NodeId, str] = field(default_factory=dict)


@dataclass
class Started:
    """What our `start` offers to a hook that has to ask the nodes something more.

    `ask` exchanges messages beside the round's own, over the `grid` and with the timeout of the
    last exchange. Both are None until there has been one.
    """

    evaluate_config: ConfigRecord
    grid: Any = None
    ask: Callable[[Iterable[Message]], list[Message]] | None = None


class Run:
    """Leads a strategy's rounds to its `Engine`, and knows where one run ends and another begins.

    `sent_model` is the model last sent out for training, still serialised.
    """

    spool_dir: Path | None = None
    checkpoint_dir: Path | None = None
    started: Started | None = None  # while our `start` is running the rounds
    keep_decoded: Callable[[Model], Model] = dict

    def __init__(
        self, defence: Engine, spool_dir: Path | None = None, checkpoint_dir: Path | None = None
    ) -> None:
        self.defence, self.spool_dir, self.checkpoint_dir = defence, spool_dir, checkpoint_dir
        self.restart()

    def restart(self) -> None:
        """Begin a new run."""
        self.defence.restart()
        self._open_run()

    def _open_run(self) -> None:
        self.stepper = Stepper()
        self.sent_model: Mapping[str, Array | bytes] | None = None
        self._awaited: dict[tuple[Phase, int], Sample] = {}
        self._configuring: Phase | None = None
        self._warned: set[str] = set()
        self._registered: set[NodeId] = set()

    def __getstate__(self) -> dict[str, Any]:
        """Plain values. Not `sent_model`: Flower leaves memoryviews in arrays that it has sent."""
        return {
            "version": 1,
            "defence": self.defence,
            "stepper": vars(self.stepper),
            "awaited": {key: vars(sample) for key, sample in self._awaited.items()},
            "warned": self._warned,
            "folders": (self.spool_dir, self.checkpoint_dir),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.defence = stored["defence"]  # which has refused the pickle of a later release
        self._open_run()
        vars(self.stepper).update(stored["stepper"])
        self._awaited = {key: Sample(**each) for key, each in stored["awaited"].items()}
        self._warned = stored["warned"]
        self.spool_dir, self.checkpoint_dir = stored.get("folders", (None, None))

    @contextmanager
    def configuring(self, phase: Phase, server_round: int) -> Iterator[bool]:
        """Span a call of a `configure_...` hook. Yields False for one made by another hook."""
        if self._configuring is not None:
            yield False
            return
        # Flower's own wrappers never call our `start`, so round 1 marks a new run as well.
        if phase == "train" and server_round == 1:
            self.restart()
        self._check_use(phase, server_round)
        self._configuring = phase
        try:
            yield True
        finally:
            self._configuring = None

    def _check_use(self, phase: Phase, server_round: int) -> None:
        """Warn of the ways in which code around the strategy can void its guarantees."""
        if self.checkpoint_dir and self.started is None:
            raise ValueError(
                "checkpoint_dir needs this strategy's own start: when other code calls its hooks, "
                "no round can be saved or resumed"
            )
        if self.spool_dir and self.started is None:
            self._warn_once("spool_dir has no effect, since other code receives the replies")
        is_plain = self.defence.settings.mode == "observe"
        if phase == "train" and not is_plain and _is_called_by_privacy_wrapper():
            self._warn_once(_PRIVACY_WARNING)
        unread = self._awaited.get(("train", server_round))
        if phase == "evaluate" and unread is not None and unread.nodes:
            self._warn_once(
                "a round's training replies never reached the defence, so any model made from "
                "them is undefended. A subclass's aggregate_train or aggregate_fit must call "
                "super()"
            )

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    def note_model(self, arrays: Mapping[str, Array | bytes], as_given: Callable[[], Any]) -> None:
        """Note the model if it goes out for training. `as_given` copies it for `trusted`."""
        if self._configuring == "train":
            self.sent_model = arrays
            self.defence.begin(arrays, as_given)

    def note_sample(self, phase: Phase, server_round: int, sample: Sample) -> None:
        """Note whose replies to expect."""
        self._awaited = {key: each for key, each in self._awaited.items() if key[0] != phase}
        self._awaited[phase, server_round] = sample

    def note_senders(self, impostors: Iterable[int], undecodable: Mapping[int, str]) -> None:
        """Note what came to light as the replies to the last instructions were received."""
        if sample := next(reversed(self._awaited.values()), None):
            sample.impostors.update(impostors)
            sample.undecodable.update(undecodable.items())

    def note_connected(self, nodes: Sequence[NodeId], grid: object) -> None:
        """Learn the names under which these nodes were registered, if any of them is new."""
        if self._registered.issuperset(nodes):
            return
        self._registered = set(nodes)
        self.defence.register(dict.fromkeys(nodes) | registered_names(grid))

    def envelopes(self, phase: Phase, server_round: int) -> Sequence[Metadata]:
        """The metadata of the instructions that are still to be answered."""
        sample = self._awaited.get((phase, server_round))
        return () if sample is None else sample.envelopes

    def train(self, server_round: int, inbox: Inbox) -> Aggregate | None:
        """Aggregate a round of training. None means that the model is kept."""
        self._check_senders("train", server_round, inbox)
        inbox.keep = self.keep_decoded
        return self.defence.train(server_round, inbox)

    def evaluate(self, server_round: int, inbox: Inbox) -> Tally | None:
        """Aggregate a round of evaluation. None means that it has no result."""
        self._check_senders("evaluate", server_round, inbox)
        return self.defence.evaluate(server_round, inbox)

    def _check_senders(self, phase: Phase, server_round: int, inbox: Inbox) -> None:
        """Check the inbox against the sample: who stayed silent, and who was never asked."""
        sample = self._awaited.pop((phase, server_round), None)
        if sample is None:
            return
        unasked = {*inbox.replies, *inbox.rejected}.difference(sample.nodes)
        inbox.ignore(unasked)
        if strangers := sorted(str(n) for n in unasked if not self.defence.is_excluded(n)):
            inbox.notes.append(f"ignored replies from nodes that were not asked: {some(strangers)}")
        inbox.connected = max(sample.connected, len(set(sample.nodes)))
        for node in dict.fromkeys(sample.nodes):
            inbox.add_silent(node)
        for node in sample.undecodable.keys() & inbox.rejected:
            inbox.rejected[node] = sample.undecodable[node]
        if impostors := sorted(sample.impostors.intersection(sample.nodes), key=str):
            inbox.signs[FALSE_ID] = dict.fromkeys(impostors, 1.0)
            who = some(label(node, self.defence.name_of(node)) for node in impostors)
            inbox.notes.append(f"replies under a false id were credited to their senders: {who}")

    def by_trust(self, tally: Tally) -> list[NodeId]:
        """The nodes with usable replies: the vouched first, then by their latest weight."""
        latest = self.defence.latest()
        weights = {} if latest is None else latest.weights
        return sorted(
            (reply.node for reply in tally.replies),
            key=lambda node: (not self.defence.is_vouched(node), -weights.get(node, 0.0)),
        )


def _is_called_by_privacy_wrapper() -> bool:
    """A strategy has no link to what wraps it, so look for Flower's modules among the callers."""
    frame = inspect.currentframe()
    while frame is not None:
        package, _, module = str(frame.f_globals.get("__name__")).rpartition(".")
        if package.startswith("flwr.") and module.startswith(("dp_", "dpfedavg_")):
            return True
        frame = frame.f_back
    return False


def registered_names(grid: object) -> dict[NodeId, str | None]:
    """The names under which the operator registered the connected nodes."""
    names = {}
    with suppress(NotImplementedError):  # Older releases and users' own grids have no names.
        for node in getattr(grid, "get_nodes", tuple)():
            names[node.node_id] = getattr(node, "name", None) or None
    return names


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
