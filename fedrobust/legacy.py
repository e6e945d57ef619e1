"""The same strategies for Flower's legacy API, `flwr.server.strategy`."""

from fedrobust.flower.legacy.strategy import FedRobust
from fedrobust.flower.legacy.wrapper import Robust

__all__ = ["FedRobust", "Robust"]
