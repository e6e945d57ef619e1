"""The vote's evaluations in the legacy API."""

import copy
from collections.abc import Mapping
from typing import Any, cast

from flwr.common import EvaluateIns, ndarrays_to_parameters
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.server import evaluate_clients
from flwr.server.strategy import Strategy

from fedrobust.flower.bases import Defended
from fedrobust.flower.legacy.rounds import Results
from fedrobust.flower.records import node_of
from fedrobust.flower.run import loop_variables
from fedrobust.flower.voting import Poll
from fedrobust.flower.wrapping.patching import replaced
from fedrobust.reporting.report import NodeId
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.npy import Model


class ClientPoll(Poll):
    """Asks through the proxies that were `sent` to train, as Flower's own loop would."""

    def __init__(
        self, defended: Defended, server_round: int, manager: ClientManager, sent: list[Any]
    ) -> None:
        super().__init__(defended, server_round)
        self._manager, self._loop = manager, loop_variables("fit_round", "default_fit_workflow")
        self._proxies = {node_of(proxy): proxy for proxy, _ in sent}

    def can_send(self) -> bool:
        return bool(self._loop)

    def configure(self, model: Model) -> dict[NodeId, EvaluateIns]:
        def sample(_size: int = 0, _least: int = 0, criterion: Any = None, **_: Any) -> Any:
            return [p for p in self._proxies.values() if criterion is None or criterion.select(p)]

        arguments = (self.server_round, ndarrays_to_parameters(list(model.values())), self._manager)
        with replaced(self._manager, sample=sample):
            instructions = cast(Strategy, self.defended).configure_evaluate(*arguments)
        return {node_of(proxy): ins for proxy, ins in instructions}

    def send(self, instructions: Mapping[NodeId, Any]) -> tuple[Mapping[NodeId, Any], Inbox]:
        pairs = [(self._proxies[node], ins) for node, ins in instructions.items()]
        workers, timeout = getattr(self._loop["self"], "max_workers", None), self._loop["timeout"]
        results, failures = evaluate_clients(pairs, workers, timeout, self.server_round)
        read = Results(self.defended, "evaluate", self.server_round, results, failures)
        return {node_of(proxy): result for proxy, result in results}, read.inbox

    def is_same(self, asked: EvaluateIns, instruction: EvaluateIns) -> bool:
        return asked == instruction

    def spared(self, proxy: ClientProxy, instruction: object) -> ClientProxy:
        """The proxy, or a copy that repeats its answer if the vote has asked it the same."""
        if (result := self.reply_to(node_of(proxy), instruction)) is not None:
            proxy = copy.copy(proxy)
            vars(proxy)["evaluate"] = lambda *_args, **_kwargs: result
        return proxy
