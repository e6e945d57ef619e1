"""Byzantine-robust aggregation for Flower."""

from fedrobust import legacy
from fedrobust.estimation.aggregators import SoSA, SoSB
from fedrobust.flower.batches import pack_batch
from fedrobust.flower.momentum import momentum_mod
from fedrobust.flower.strategy import FedRobust
from fedrobust.flower.wrapper import Robust

__all__ = ["FedRobust", "Robust", "SoSA", "SoSB", "legacy", "momentum_mod", "pack_batch"]
