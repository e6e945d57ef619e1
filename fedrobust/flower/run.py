"""What a strategy notes between sending a round's instructions and reading its replies."""

import inspect
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from logging import INFO
from pathlib import Path
from types import FrameType
from typing import Any, Literal, TypeAlias, TypeVar

from flwr.app import Array, ConfigRecord, Metadata
from flwr.common import log

from fedrobust.defence.engine import Engine
from fedrobust.defence.round import Aggregate
from fedrobust.flower.voting import Poll, note_loss
from fedrobust.flower.wrapping.stepping import Stepper
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.signs import FALSE_ID
from fedrobust.reporting.text import label, some
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.npy import Model
from fedrobust.screening.tally import Tally

Phase: TypeAlias = Literal["train", "evaluate"]
Node = TypeVar("Node", bound=NodeId)

_NEEDS_OBSERVE = (
    "mode={!r} cannot run inside Flower's differential-privacy wrappers: their noise is calibrated "
    "for a plain mean, so the stated privacy would be false. Use mode='observe'. "
    "For privacy with a defence, add the noise on the clients, as with Flower's LocalDpMod"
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


class Run:
    """Leads a strategy's rounds to its `Engine`, and knows where one run ends and another begins.

    `sent_model` is the model last sent out for training, still serialised.
    """

    started: dict[str, Any] | None = None  # the configs of our `start`, while it runs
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
        self.phase: Phase | None = None  # whose `configure_...` hook is running
        self._registered: set[NodeId] = set()
        self.poll: Poll | None = None  # from a round's training to the end of its evaluation
        self.evaluate_config: ConfigRecord | None = None  # of the last evaluation

    def __getstate__(self) -> dict[str, Any]:
        """Plain values. Not `sent_model`: Flower leaves memoryviews in arrays that it has sent."""
        return {
            "version": 1,
            "defence": self.defence,
            "stepper": vars(self.stepper),
            "awaited": {key: vars(sample) for key, sample in self._awaited.items()},
            "folders": (self.spool_dir, self.checkpoint_dir),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.defence = stored["defence"]  # which has refused the pickle of a later release
        self._open_run()
        vars(self.stepper).update(stored["stepper"])
        self._awaited = {key: Sample(**each) for key, each in stored["awaited"].items()}
        self.spool_dir, self.checkpoint_dir = stored.get("folders", (None, None))

    @contextmanager
    def configuring(self, phase: Phase, server_round: int) -> Iterator[bool]:
        """Span a call of a `configure_...` hook. Yields False for one made by another hook."""
        if self.phase is not None:
            yield False
            return
        # Flower's own wrappers never call our `start`, so round 1 marks a new run as well.
        if phase == "train" and server_round == 1:
            self.restart()
        self._check_use(phase, server_round)
        self.phase = phase
        try:
            yield True
        finally:
            self.phase = None

    def _check_use(self, phase: Phase, server_round: int) -> None:
        """Refuse, or warn of, the ways in which code around the strategy voids its guarantees."""
        if self.checkpoint_dir and self.started is None:
            raise ValueError(
                "checkpoint_dir needs this strategy's own start: when other code calls its hooks, "
                "no round can be saved or resumed"
            )
        if self.spool_dir and self.started is None:
            self.defence.log.warn("spool_dir has no effect, since other code receives the replies")
        if (mode := self.defence.settings.mode) != "observe" and _is_inside_privacy_wrapper():
            raise ValueError(_NEEDS_OBSERVE.format(mode))
        unread = self._awaited.get(("train", server_round))
        if phase == "evaluate" and unread is not None and unread.nodes:
            self.defence.log.warn(
                "a round's training replies never reached the defence, so any model made from "
                "them is undefended. A subclass's aggregate_train or aggregate_fit must call "
                "super()"
            )

    def note_model(self, arrays: Mapping[str, Array | bytes], as_given: Callable[[], Any]) -> None:
        """Note the model if it goes out for training. `as_given` copies it for `trusted`."""
        if self.phase == "train":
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

    def note_connected(self, nodes: list[Node], grid: object) -> list[Node]:
        """Learn the names under which these nodes were registered, if any of them is new."""
        if not self._registered.issuperset(nodes):
            self._registered = set(nodes)
            self.defence.register(dict.fromkeys(nodes) | registered_names(grid))
        return nodes

    def eligible(self, nodes: Iterable[Node]) -> list[Node]:
        """Those of the nodes that are not excluded."""
        return [node for node in nodes if not self.defence.is_excluded(node)]

    def wait_for_nodes(self, minimum: int, connected: Callable[[], Sequence[NodeId]]) -> int:
        """Wait for `minimum` nodes, less the excluded, and return how many can be sampled."""
        needed, logged = max(minimum - len(self.defence.excluded), 1), None
        while (count := len(self.eligible(nodes := connected()))) < needed and len(nodes) < minimum:
            if count != logged:
                log(INFO, "Waiting for nodes to connect: %d of at least %d.", count, needed)
                logged = count
            time.sleep(_POLL_SECONDS)
        if nodes and not count:
            self.defence.log.warn("every connected node is excluded, so none can be sampled")
        return count

    def envelopes(self, phase: Phase, server_round: int) -> Sequence[Metadata]:
        """The metadata of the instructions that are still to be answered."""
        sample = self._awaited.get((phase, server_round))
        return () if sample is None else sample.envelopes

    def train(self, server_round: int, inbox: Inbox) -> Aggregate | None:
        """Aggregate a round of training. None means that the model is kept."""
        self._check_senders("train", server_round, inbox)
        inbox.keep, inbox.equal_weights = self.keep_decoded, _is_inside_privacy_wrapper()
        inbox.why_no_vote = "code of your own calls the strategy's hooks, in place of its start"
        if self.poll is not None and self.poll.server_round == server_round:
            self.poll.offer(inbox)
        aggregate = self.defence.train(server_round, inbox)
        inbox.evaluate = None  # It refers to the inbox, and that cycle would keep every reply.
        return aggregate

    def evaluate(self, server_round: int, inbox: Inbox) -> Tally | None:
        """Aggregate a round of evaluation. None means that it has no result."""
        self._check_senders("evaluate", server_round, inbox)
        self.poll = None
        note_loss(self.defence.state, inbox)
        return self.defence.evaluate(server_round, inbox)

    def _check_senders(self, phase: Phase, server_round: int, inbox: Inbox) -> None:
        """Check the inbox against the sample: who stayed silent, and who was never asked."""
        sample = self._awaited.pop((phase, server_round), None)
        if sample is None:
            return
        unasked = {*inbox.replies, *inbox.rejected}.difference(sample.nodes)
        inbox.ignore(unasked)
        if strangers := sorted(map(str, self.eligible(unasked))):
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


def _callers() -> Iterator[FrameType]:
    """Flower tells a strategy neither what wraps it nor the run's timeout. The stack does."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def _is_inside_privacy_wrapper() -> bool:
    modules = (str(frame.f_globals.get("__name__")).rpartition(".") for frame in _callers())
    return any(
        package.startswith("flwr.") and module.startswith(("dp_", "dpfedavg_"))
        for package, _, module in modules
    )


def loop_variables(*functions: str) -> dict[str, Any]:
    """What the vote needs of the nearest caller with one of these names, if its timeout is known.

    One of Flower's own that has none waits for ever.
    """
    for frame in (each for each in _callers() if each.f_code.co_name in functions):
        variables = frame.f_locals
        if "timeout" in variables or str(frame.f_globals.get("__name__")).startswith("flwr."):
            return {name: variables.get(name) for name in ("self", "timeout", "evaluate_config")}
    return {}


def registered_names(grid: object) -> dict[NodeId, str | None]:
    """The names under which the operator registered the connected nodes."""
    names = {}
    with suppress(NotImplementedError):  # Older releases and users' own grids have no names.
        for node in getattr(grid, "get_nodes", tuple)():
            names[node.node_id] = getattr(node, "name", None) or None
    return names
