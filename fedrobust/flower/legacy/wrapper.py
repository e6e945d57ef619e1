"""`Robust` for the legacy API."""

from flwr.server.strategy import Strategy

from fedrobust.flower.bases import Wrapping
from fedrobust.flower.legacy.strategy import LegacyHooks


class Robust(Wrapping, LegacyHooks, Strategy):
    """`fedrobust.Robust` for `flwr.server.strategy`, with the options of the legacy `FedRobust`.

    It wraps FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or your own strategy that works
    from the mean. Flower's strategies that need each client's result are refused.
    """

    strategy: Strategy

    def __repr__(self) -> str:
        return f"Robust({self.strategy!r}, {self.aggregator!r})"
