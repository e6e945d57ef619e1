"""Equal replies get equal weights, and no tie is broken by the order of the replies."""

import numpy as np
import pytest

from fedrobust import SoSA, SoSB


@pytest.mark.parametrize("shape", [(20, 3), (20, 100), (260, 200), (20, 10, 4), (24, 12, 300)])
@pytest.mark.parametrize("share", [0.1, 0.25, 0.45])  # fewer and more copies than ε allows
@pytest.mark.parametrize("distance", [0, 6, 40])
def test_copies_get_equal_weights(shape, share, distance):
    rng = np.random.default_rng(0)
    replies = rng.standard_normal(shape)
    copies = rng.permutation(len(replies))[: round(share * len(replies))]
    replies[copies] = replies[copies[0]] + distance / shape[-1] ** 0.5
    aggregator = SoSB(0.2, 0.1, "spectral") if len(shape) == 3 else SoSA(0.2, "spectral")
    assert np.ptp(aggregator(replies).weights[copies]) < 1e-6 / len(replies)


@pytest.mark.parametrize(("pairs", "dimension"), [(8, 2), (8, 50), (130, 200)])
def test_mirrored_replies_get_equal_weights(pairs, dimension):
    half = np.random.default_rng(0).standard_normal((pairs, dimension))
    half[: pairs // 4, 0] += 8
    weights = SoSA(0.2, "spectral")(np.vstack([half, -half])).weights
    assert np.allclose(weights[:pairs], weights[pairs:], rtol=0, atol=1e-5 / pairs)


TRACKED = pytest.mark.xfail(
    strict=True,
    reason="a large cloud follows 16 directions, which cannot treat 259 tied eigenvalues alike",
)


@pytest.mark.parametrize("clients", [5, 30, 200, pytest.param(260, marks=TRACKED)])
def test_replies_that_are_all_equally_far_apart_count_equally(clients):
    weights = SoSA(0.2, "spectral")(np.eye(clients)).weights
    assert np.allclose(weights * clients, 1, atol=1e-4)
