"""The rival rules are at full strength: equal to Flower's own, or to their definitions."""

import numpy as np
import pytest
from flwr.serverapp import strategy
from scipy.optimize import minimize

from fedrobust.lab.grid import allow_messages_outside_a_run
from fedrobust.lab.peers import BATCH_PEERS, PEERS
from tests.estimation.answers import attacked
from tests.flower.support import Sent, message

FLOWER = {
    "FedAvg": {},
    "FedMedian": {},
    "FedTrimmedAvg": {"beta": 0.2},
    "MultiKrum": {"num_malicious_nodes": 3, "num_nodes_to_select": 13},
    "Bulyan": {"num_malicious_nodes": 3},
}


@pytest.fixture(params=[(4, 3), (40, 3), (40, 50)], ids=["tall", "wide", "far"])
def points(request):
    updates, _ = attacked(0, 16, 3, *request.param)
    return updates + 0.1 * np.random.default_rng(1).standard_normal(updates.shape)


@pytest.mark.parametrize("name", FLOWER)
@pytest.mark.parametrize("points", [(40, 3)], indirect=True, ids=["wide"])  # Flower's are slow
def test_it_gives_what_flowers_strategy_gives(name, points):
    allow_messages_outside_a_run()
    replies = [message(Sent(node, {"w": row})) for node, row in enumerate(points, start=2)]
    arrays, _ = getattr(strategy, name)(**FLOWER[name]).aggregate_train(1, replies)
    assert np.allclose(PEERS[name](points, 3), arrays["w"].numpy())


def test_the_geometric_median_has_converged(points):
    best = minimize(lambda x: np.linalg.norm(points - x, axis=1).sum(), points.mean(axis=0)).x
    assert np.allclose(PEERS["GeoMedian"](points, 3), best, atol=1e-3)


def test_nnm_mixes_and_then_trims(points):
    mixed = [np.mean(sorted(points, key=lambda y: sum((y - x) ** 2))[:13], axis=0) for x in points]
    assert np.allclose(PEERS["NNM+TM"](points, 3), np.sort(mixed, axis=0)[3:13].mean(axis=0))


def test_arc_shortens_the_longest_before_it_mixes(points):
    limit = sorted(np.linalg.norm(points, axis=1), reverse=True)[4]  # ⌊2 · 3 · 13 / 16⌋ = 4
    clipped = np.array([x * min(1, limit / np.linalg.norm(x)) for x in points])
    assert np.allclose(PEERS["ARC+NNM+TM"](points, 3), PEERS["NNM+TM"](clipped, 3))


def test_caf_follows_its_definition_with_the_full_covariance(points):
    mass, path = np.ones(16), []
    while mass.sum() >= 10:
        mean = np.average(points, axis=0, weights=mass)
        values, vectors = np.linalg.eigh(np.cov(points.T, aweights=mass, bias=True))
        path.append((values[-1], mean))
        scores = ((points - mean) @ vectors[:, -1]) ** 2 * (mass > 0)
        mass = mass * (1 - scores / scores.max())
    assert np.allclose(PEERS["CAF"](points, 3), min(path, key=lambda step: step[0])[1])


def test_each_batch_rule_removes_what_it_is_meant_to():
    batches = np.random.default_rng(0).standard_normal((10, 10, 3))
    batches[0] += 100
    assert all(np.abs(rule(batches, 1, 1)).max() < 0.5 for rule in BATCH_PEERS.values())
    batches[:, 0] += 100
    errors = {name: np.abs(rule(batches, 1, 1)).max() for name, rule in BATCH_PEERS.items()}
    assert max(errors["CAF nested"], errors["CAF pooled"]) < 0.5 < 9 < errors["CAF of means"]
