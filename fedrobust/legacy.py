"""The same strategies for Flower's legacy API, `flwr.server.strategy`."""

from fedrobust.flower.legacy_strategy import FedRobust
from fedrobust.flower.legacy_wrapper import Robust

__all__ = ["FedRobust", "Robust"]
