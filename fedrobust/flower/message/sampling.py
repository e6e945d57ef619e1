"""Choose whom to ask under the message API: wait for the nodes, and leave out the excluded."""

import copy
from collections.abc import Iterable
from functools import partial
from typing import Any, cast

from flwr.app import ArrayRecord, ConfigRecord, Message
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedrobust.flower.bases import Defended, Hook
from fedrobust.flower.message.receiving import exchange
from fedrobust.flower.message.rounds import Messages
from fedrobust.flower.records import to_record
from fedrobust.flower.run import Phase, Run, Sample, loop_variables
from fedrobust.flower.voting import Poll
from fedrobust.flower.wrapping.patching import Proxy, replaced
from fedrobust.reporting.report import NodeId
from fedrobust.screening.npy import Model


def tracked(phase: Phase, hook: Hook) -> Hook:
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
            eligible = _EligibleNodes(grid, run)
            shown = eligible if run.defence.excluded else grid
            lowered = wait_for(self, phase, grid) if run.defence.excluded else {}
            with replaced(self._fedrobust_core, **lowered):
                messages = list(hook(self, server_round, arrays, config, shown, *args, **kwargs))
        connected = len(eligible.get_node_ids()) if messages else 0
        # A hook may address nodes that it did not get from the grid.
        sent = [each for each in messages if not run.defence.is_excluded(each.metadata.dst_node_id)]
        envelopes = [each.metadata for each in sent]
        nodes = [each.dst_node_id for each in envelopes]
        run.note_sample(phase, server_round, Sample(nodes, connected, envelopes))
        if phase == "train":
            run.poll = _poll(self, server_round, grid)
        else:
            run.evaluate_config = config
        return sent

    return configure


def wait_for(defended: Defended, phase: Phase, grid: Grid) -> dict[str, int]:
    """Wait for FedAvg's minimum of nodes, since it takes its fraction of them before it waits.

    Returns the minimums that have to be lowered, or else it would wait for the excluded.
    """
    run, core = defended._fedrobust_run, defended._fedrobust_core
    names = ("min_available_nodes", f"min_{phase}_nodes")
    minimums = {name: getattr(core, name) for name in names if hasattr(core, name)}
    has_waited = isinstance(grid, _EligibleNodes)
    if has_waited or not minimums or not getattr(core, f"fraction_{phase}", 1):
        return {}
    count = run.wait_for_nodes(max(minimums.values()), _EligibleNodes(grid, run).connected)
    return {name: count for name, minimum in minimums.items() if minimum > count}


def _poll(defended: Defended, server_round: int, grid: Grid) -> Poll:
    """A poll with the timeout and config of the `start` that is running.

    Under our own `start` the grid supplies `send`, once it has seen the round's timeout.
    """
    run = defended._fedrobust_run
    loop = run.started or loop_variables("start")
    config = run.evaluate_config or loop.get("evaluate_config") or ConfigRecord()

    def configure(model: Model) -> dict[NodeId, Message]:
        arguments = (server_round, to_record(model), copy.deepcopy(config), grid)
        messages = cast(Strategy, defended).configure_evaluate(*arguments)
        return {each.metadata.dst_node_id: each for each in messages}

    read = partial(Messages, defended, "evaluate", server_round)
    poll = Poll(defended, server_round, configure, read)
    if "timeout" in loop:
        poll.send = lambda messages: exchange(grid, messages, loop["timeout"]).replies
    return poll


class _EligibleNodes(Proxy):
    """A grid that does not list the excluded nodes."""

    def __init__(self, grid: Grid, run: Run) -> None:
        self._target, self._run = grid, run

    def connected(self) -> list[int]:
        return self._run.note_connected(list(self._target.get_node_ids()), self._target)

    def get_node_ids(self) -> list[int]:
        return self._run.eligible(self.connected())

    def get_nodes(self) -> list[Any]:
        eligible = set(self.get_node_ids())
        return [node for node in self._target.get_nodes() if node.node_id in eligible]
