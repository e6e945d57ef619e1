"""Hostility, as found from the cloud, equals its definition on the replies themselves."""

import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.pipeline import survey, weigh
from fedrobust.flower.memory import hostility

STATISTICS = np.array([False, True, False])
UNITS = (1, 1e3, 1e-2)


def minus_cosines(steps, weights):
    others = weights @ steps - weights[:, None] * steps
    lengths = np.linalg.norm(steps, axis=1) * np.linalg.norm(others, axis=1)
    return -(steps * others).sum(axis=1) / lengths


@pytest.mark.parametrize("width", [3, 80], ids=["rows kept", "Gram matrix"])
@pytest.mark.parametrize(("aggregator", "samples"), [(SoSA(), 1), (SoSB(alpha=0.2), 5)])
def test_it_is_the_worse_of_the_whole_model_and_its_trained_layers(
    aggregator, samples, width, monkeypatch
):
    monkeypatch.setattr(hostility, "_LOCKSTEP", 2)  # which no pair reaches
    monkeypatch.setattr(hostility, "_BLOCK_VALUES", 100)
    rng = np.random.default_rng(0)
    start = rng.standard_normal((3, 1, width))
    steps = 1 + rng.standard_normal((10, 3, samples, width))
    steps[:, 1] += 10
    steps[:2, ::2] *= -3
    steps[2, 1] *= -1
    units = np.reshape(UNITS, (3, 1, 1))
    cloud = survey(aggregator, Table((start + steps) * units), None, Table([start * units]))
    weighting = weigh(aggregator, cloud).weighting

    found = hostility.hostilities(weighting, np.arange(10) < 5, 0, STATISTICS)

    means = np.einsum("ilsw,is->ilw", steps * units, weighting.samples.reshape(10, samples))
    judged = means * cloud.scales[:, None]
    whole, trained = (
        minus_cosines(part.reshape(10, -1), weighting.clients)
        for part in (judged, judged[:, ~STATISTICS])
    )
    assert whole[0] < 0 < trained[0] and trained[2] < 0 < whole[2]
    np.testing.assert_allclose(found[:5], np.maximum(whole, trained)[:5], atol=1e-6)
    assert np.isnan(found[5:]).all()
