"""`Robust` for the legacy API."""

from flwr.server.strategy import Strategy

from fedrobust.flower.bases import Hook, Wrapping
from fedrobust.flower.legacy.strategy import LegacyHooks
from fedrobust.flower.wrapping.patching import own_hook


class Robust(Wrapping, LegacyHooks, Strategy):
    """`fedrobust.Robust` for `flwr.server.strategy`, with the options of the legacy `FedRobust`.

    It wraps FedAvg, FedAvgM, FedAdam, FedYogi, FedAdagrad, FedProx, or your own strategy that works
    from the mean. Flower's strategies that need each client's result are refused.
    """

    strategy: Strategy

    def __repr__(self) -> str:
        return f"Robust({self.strategy!r}, {self.aggregator!r})"

    def _fedrobust_behind(self) -> Strategy:
        return self.strategy

    def _fedrobust_inner(self, name: str) -> Hook:
        return own_hook(self.strategy, name)
