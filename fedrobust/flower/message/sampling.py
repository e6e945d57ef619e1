"""Choose a round's nodes under the message API: wait for them, and leave out the excluded."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid

from fedrobust.flower.bases import Defended, Hook, track
from fedrobust.flower.message.voting import MessagePoll
from fedrobust.flower.run import Phase, Run, Sample
from fedrobust.flower.wrapping.patching import replaced


class MessageDefended(Defended):
    """Tracks the `configure_...` hooks of every subclass, whether or not they call `super()`."""

    _fedrobust_is_legacy = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        track(cls, "configure_train", partial(_tracked, "train"))
        track(cls, "configure_evaluate", partial(_tracked, "evaluate"))


def _tracked(phase: Phase, hook: Hook) -> Hook:
    """Have a hook sample among the nodes that are not excluded, and note what it sends."""

    def configure(
        self: Defended,
        server_round: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
        *args: Any,
        **kwargs: Any,
    ) -> Iterable[Message]:
        run = self._fedrobust_run
        with run.configuring(phase, server_round) as is_outermost:
            model = arrays.copy()  # the caller's record may be emptied before the replies are in
            run.note_model(model, model.copy)
            if not is_outermost:
                return list(hook(self, server_round, arrays, config, grid, *args, **kwargs))
            with _without_excluded(self, phase, grid) as eligible:
                messages = list(hook(self, server_round, arrays, config, eligible, *args, **kwargs))
        connected = _count(run, grid)[1] if messages else 0
        # A hook may address nodes that it did not get from the grid.
        sent = [each for each in messages if not run.defence.is_excluded(each.metadata.dst_node_id)]
        envelopes = [each.metadata for each in sent]
        nodes = [each.dst_node_id for each in envelopes]
        run.note_sample(phase, server_round, Sample(nodes, connected, envelopes))
        if phase == "train":
            run.poll = MessagePoll(self, server_round, grid)
        else:
            run.evaluate_config = config
        return sent

    return configure


def wait_for_phase(defended: Defended, phase: Phase, grid: Grid) -> None:
    """FedAvg takes its fraction of the nodes before it waits for them, so wait first."""
    if not isinstance(grid, _EligibleNodes) and (minimums := _minimums(defended, phase)):
        run = defended._fedrobust_run
        run.wait_for_nodes(max(minimums.values()), partial(_count, run, grid))


@contextmanager
def _without_excluded(defended: Defended, phase: Phase, grid: Grid) -> Iterator[Grid]:
    """Hide the excluded nodes, and lower FedAvg's minimums so that it does not wait for them."""
    run = defended._fedrobust_run
    if not run.defence.excluded:
        yield grid
        return
    lowered = {}
    if minimums := _minimums(defended, phase):
        eligible = run.wait_for_nodes(max(minimums.values()), partial(_count, run, grid))
        lowered = {name: eligible for name, minimum in minimums.items() if minimum > eligible}
    with replaced(defended._fedrobust_core, **lowered):
        yield cast(Grid, _EligibleNodes(grid, run))


def _minimums(defended: Defended, phase: Phase) -> dict[str, int]:
    """FedAvg's minimum numbers of nodes for a phase, by name. None if it skips that phase."""
    strategy = defended._fedrobust_core
    if not getattr(strategy, f"fraction_{phase}", 1):
        return {}
    names = ("min_available_nodes", f"min_{phase}_nodes")
    return {name: getattr(strategy, name) for name in names if hasattr(strategy, name)}


def _connected(run: Run, grid: Grid) -> list[int]:
    nodes = list(grid.get_node_ids())
    run.note_connected(nodes, grid)
    return nodes


def _count(run: Run, grid: Grid) -> tuple[int, int]:
    nodes = _connected(run, grid)
    return len(nodes), sum(not run.defence.is_excluded(node) for node in nodes)


class _EligibleNodes:
    """A grid that does not list the excluded nodes."""

    def __init__(self, grid: Grid, run: Run) -> None:
        self._grid, self._run = grid, run

    def get_node_ids(self) -> list[int]:
        nodes = _connected(self._run, self._grid)
        return [node for node in nodes if not self._run.defence.is_excluded(node)]

    def get_nodes(self) -> list[Any]:
        eligible = set(self.get_node_ids())
        return [node for node in self._grid.get_nodes() if node.node_id in eligible]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._grid, name)
