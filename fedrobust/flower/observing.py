"""What stands out about each node's reply in one round. Verdicts are built on it."""

from collections.abc import Mapping, Sequence
from typing import Any

from fedrobust.estimation.cloud.embedding import Cloud
from fedrobust.estimation.estimate import Estimate
from fedrobust.flower.screening.npy import Model
from fedrobust.reporting.report import NodeId, Observations


class Observer:
    """Turns a round's measurements into `RoundReport.observations`."""

    def observe(
        self,
        nodes: Sequence[NodeId],
        cloud: Cloud,
        estimate: Estimate,
        batches: Mapping[NodeId, Mapping[str, Any]],
        current: Model,
    ) -> Observations:
        """`nodes` names the cloud's clients, and its landmarks are the current model and zero."""
        return {}
