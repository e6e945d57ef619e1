"""Choose whom to ask under the legacy API: wait for the clients, and leave out the excluded."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

from flwr.common import EvaluateIns, FitIns, Parameters, ndarrays_to_parameters
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.criterion import Criterion
from flwr.server.server import evaluate_clients
from flwr.server.strategy import Strategy

from fedrobust.flower.bases import Defended, Hook
from fedrobust.flower.legacy.rounds import Results
from fedrobust.flower.message.receiving import receive_for
from fedrobust.flower.records import by_position, node_of
from fedrobust.flower.run import Phase, Run, Sample, loop_variables
from fedrobust.flower.voting import Poll
from fedrobust.flower.wrapping.patching import Proxy, replaced
from fedrobust.reporting.report import NodeId
from fedrobust.screening.npy import Model, view_if_sound

Instructions: TypeAlias = list[tuple[ClientProxy, FitIns | EvaluateIns]]

_A_DAY = 86400  # seconds; the default of Flower's own `wait_for`


def tracked(phase: Phase, hook: Hook) -> Hook:
    """Have a hook sample among the clients that are not excluded, and note what it sends."""

    def configure(
        self: Defended,
        server_round: int,
        parameters: Parameters,
        client_manager: ClientManager,
        *args: Any,
        **kwargs: Any,
    ) -> Instructions:
        run = self._fedrobust_run
        with run.configuring(phase, server_round) as is_outermost:
            model = by_position(parameters)
            run.note_model(model, lambda: [each.copy() for each in view_if_sound(model).values()])
            eligible = EligibleClients.of(client_manager, run)
            manager = eligible if run.defence.excluded else client_manager
            sent = list(hook(self, server_round, parameters, manager, *args, **kwargs) or [])
        if is_outermost:
            connected = eligible.num_available() if sent else 0
            # A hook may address clients that it did not get from the manager.
            sent = [each for each in sent if not run.defence.is_excluded(node_of(each[0]))]
            nodes = [node_of(proxy) for proxy, _ in sent]
            run.note_sample(phase, server_round, Sample(nodes, connected))
            if phase == "train":
                run.poll = _poll(self, server_round, eligible, [proxy for proxy, _ in sent])
            elif run.poll is not None:
                sent = [(_spared(run.poll, proxy, ins), ins) for proxy, ins in sent]
        return sent

    return configure


def _poll(defended: Defended, server_round: int, manager: Any, trained: list[ClientProxy]) -> Poll:
    """A poll through the proxies that were sent to train, as Flower's own loop would."""

    def sample(_size: int = 0, _least: int = 0, criterion: Any = None, **_: Any) -> Any:
        return [proxy for proxy in trained if criterion is None or criterion.select(proxy)]

    def configure(model: Model) -> dict[NodeId, Any]:
        arguments = (server_round, ndarrays_to_parameters(list(model.values())), manager)
        with replaced(manager, sample=sample):
            instructions = cast(Strategy, defended).configure_evaluate(*arguments)
        return {node_of(proxy): (proxy, ins) for proxy, ins in instructions}

    def read(answers: Any) -> Results:
        return Results(defended, "evaluate", server_round, *answers)

    poll = Poll(defended, server_round, configure, read)
    if loop := loop_variables("fit_round", "default_fit_workflow"):
        workers = getattr(loop["self"], "max_workers", None)
        poll.send = lambda pairs: evaluate_clients(pairs, workers, loop["timeout"], server_round)
    return poll


def _spared(poll: Poll, proxy: ClientProxy, instruction: object) -> ClientProxy:
    """The proxy, or a copy that repeats its answer if the vote has asked it the same."""
    if answer := poll.reply_to(node_of(proxy), (proxy, instruction)):
        proxy = copy.copy(proxy)
        vars(proxy)["evaluate"] = lambda *_args, **_kwargs: answer[1]
    return proxy


class EligibleClients(Proxy, ClientManager):
    """A client manager that does not list, sample or wait for the excluded clients."""

    _target: ClientManager

    def __init__(self, manager: ClientManager, run: Run) -> None:
        self._target, self._run, self._defence = manager, run, run.defence

    @classmethod
    def of(cls, manager: Any, run: Run) -> "EligibleClients":
        return manager if isinstance(manager, cls) else cls(manager, run)

    def _connected(self) -> list[NodeId]:
        self._target.num_available()  # Counting makes Flower look for new nodes at once.
        proxies = list(self._target.all().values())
        # Under `flwr run` each proxy holds the grid, which knows the registered names.
        grid = getattr(proxies[0], "grid", None) if proxies else None
        for proxy in proxies:
            receive_for(proxy)
        return self._run.note_connected([node_of(proxy) for proxy in proxies], grid)

    def wait(self, minimum: int) -> int:
        """Sooner than Flower's `wait_for`, which looks for new nodes every 5 s."""
        return self._run.wait_for_nodes(minimum, self._connected)

    def wait_for(self, num_clients: int, timeout: int = _A_DAY) -> bool:
        absent = len(self._defence.excluded) - (len(self._connected()) - self.num_available())
        return self._target.wait_for(max(num_clients - absent, 1), timeout)

    def sample(
        self,
        num_clients: int,
        min_num_clients: int | None = None,
        criterion: Criterion | None = None,
    ) -> list[ClientProxy]:
        eligible = self.wait(num_clients if min_num_clients is None else min_num_clients)
        if eligible < num_clients <= eligible + len(self._defence.excluded):
            num_clients = eligible  # only the excluded are missing
        both = _NotExcluded(self._defence.is_excluded, criterion)
        return self._target.sample(num_clients, eligible, both)

    def num_available(self) -> int:
        return len(self._run.eligible(self._connected()))

    __len__ = num_available

    def all(self) -> dict[str, ClientProxy]:
        eligible, clients = set(self._run.eligible(self._connected())), dict(self._target.all())
        return {cid: each for cid, each in clients.items() if node_of(each) in eligible}

    def register(self, client: ClientProxy) -> bool:
        return self._target.register(client)

    def unregister(self, client: ClientProxy) -> None:
        self._target.unregister(client)


@dataclass
class _NotExcluded(Criterion):
    is_excluded: Callable[[NodeId], bool]
    also: Criterion | None

    def select(self, client: ClientProxy) -> bool:
        is_chosen = not self.is_excluded(node_of(client))
        return is_chosen and (self.also is None or self.also.select(client))
