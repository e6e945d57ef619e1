"""Choose a round's clients under the legacy API: wait for them, and leave out the excluded."""

from functools import partial
from typing import Any, TypeAlias

from flwr.common import EvaluateIns, FitIns, Parameters
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.criterion import Criterion

from fedrobust.defence.engine import Engine
from fedrobust.flower.bases import Defended, Hook, track
from fedrobust.flower.legacy.voting import ClientPoll
from fedrobust.flower.message.receiving import receive_for
from fedrobust.flower.records import by_position, node_of
from fedrobust.flower.run import Phase, Run, Sample
from fedrobust.screening.npy import view_if_sound

Instructions: TypeAlias = list[tuple[ClientProxy, FitIns | EvaluateIns]]

_A_DAY = 86400  # seconds; the default of Flower's own `wait_for`


class LegacyDefended(Defended):
    """Tracks the `configure_...` hooks of every subclass, whether or not they call `super()`."""

    _fedrobust_is_legacy = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        track(cls, "configure_fit", partial(_tracked, "train"))
        track(cls, "configure_evaluate", partial(_tracked, "evaluate"))


def _tracked(phase: Phase, hook: Hook) -> Hook:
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
                run.poll = ClientPoll(self, server_round, eligible, sent)
            elif isinstance(run.poll, ClientPoll):
                sent = [(run.poll.spared(proxy, ins), ins) for proxy, ins in sent]
        return sent

    return configure


class EligibleClients(ClientManager):
    """A client manager that does not list, sample or wait for the excluded clients."""

    def __init__(self, manager: ClientManager, run: Run) -> None:
        self._manager, self._run, self._defence = manager, run, run.defence

    @classmethod
    def of(cls, manager: ClientManager, run: Run) -> "EligibleClients":
        return manager if isinstance(manager, cls) else cls(manager, run)

    def _count(self) -> tuple[int, int]:
        connected = self._manager.num_available()
        excluded = sum(self._defence.is_excluded(node_of(p)) for p in self._listed().values())
        return connected, connected - excluded

    def _listed(self) -> dict[str, ClientProxy]:
        clients = dict(self._manager.all())
        # Under `flwr run` each proxy holds the grid, which knows the registered names.
        grid = getattr(next(iter(clients.values()), None), "grid", None)
        self._run.note_connected([node_of(each) for each in clients.values()], grid)
        for proxy in clients.values():
            receive_for(proxy)
        return clients

    def wait(self, minimum: int) -> int:
        # Counting makes Flower look for new nodes at once; its `wait_for` does so every 5 s.
        return self._run.wait_for_nodes(minimum, self._count)

    def wait_for(self, num_clients: int, timeout: int = _A_DAY) -> bool:
        connected, eligible = self._count()
        absent = len(self._defence.excluded) - (connected - eligible)
        return self._manager.wait_for(max(num_clients - absent, 1), timeout)

    def sample(
        self,
        num_clients: int,
        min_num_clients: int | None = None,
        criterion: Criterion | None = None,
    ) -> list[ClientProxy]:
        eligible = self.wait(num_clients if min_num_clients is None else min_num_clients)
        if eligible < num_clients <= eligible + len(self._defence.excluded):
            num_clients = eligible  # only the excluded are missing
        return self._manager.sample(num_clients, eligible, _NotExcluded(self._defence, criterion))

    def num_available(self) -> int:
        return self._count()[1]

    def __len__(self) -> int:
        return self.num_available()

    def all(self) -> dict[str, ClientProxy]:
        clients = self._listed().items()
        return {cid: each for cid, each in clients if not self._defence.is_excluded(node_of(each))}

    def register(self, client: ClientProxy) -> bool:
        return self._manager.register(client)

    def unregister(self, client: ClientProxy) -> None:
        self._manager.unregister(client)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._manager, name)


class _NotExcluded(Criterion):
    def __init__(self, defence: Engine, also: Criterion | None) -> None:
        self._defence, self._also = defence, also

    def select(self, client: ClientProxy) -> bool:
        is_excluded = self._defence.is_excluded(node_of(client))
        return not is_excluded and (self._also is None or self._also.select(client))
