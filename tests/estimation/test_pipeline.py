"""What a strategy can ask of the pipeline: to raise ε for a round."""

import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.pipeline import estimate_cloud, survey
from tests.estimation.answers import attacked, best_ratio, error_in_spreads


def run(aggregator, updates, may_raise=True):
    table = Table([[np.atleast_2d(each)] for each in updates])
    cloud = survey(aggregator, table, may_raise_epsilon=may_raise)
    return estimate_cloud(aggregator, cloud)


@pytest.mark.parametrize("distance", [20, 200, 1e9, 1e200])
@pytest.mark.parametrize(("clients", "attackers"), [(10, 3), (10, 4), (101, 50)])
@pytest.mark.parametrize("aggregator", [SoSA(), SoSB()], ids=["A", "B"])
def test_far_clients_beyond_epsilon_lose_their_weight(aggregator, clients, attackers, distance):
    updates, honest = attacked(0, clients, attackers, 30, distance)
    estimate = run(aggregator, updates)
    assert error_in_spreads(estimate.mean, honest) < 0.6 * best_ratio(clients, len(honest))
    assert estimate.epsilon >= attackers / clients and estimate.suggested_epsilon > 0.2
    assert estimate.certificate.ratio <= 1.15 * best_ratio(clients, estimate.certificate.honest)
    assert "epsilon=0.2 allows (this round used" in estimate.notes[0]


def test_epsilon_is_not_raised_unasked_nor_from_zero():
    updates, _ = attacked(0, 10, 3, 30, 200)
    assert run(SoSA(), updates, may_raise=False).epsilon == 0.2
    assert np.allclose(run(SoSA(0.0), updates).mean, updates.mean(axis=0))
