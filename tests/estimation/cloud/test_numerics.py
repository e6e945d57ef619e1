import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from threadpoolctl import threadpool_limits

from fedrobust import SoSA, SoSB
from fedrobust.estimation.cloud import covariance, passes
from fedrobust.estimation.cloud.frames import Frame
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.pipeline import survey
from tests.estimation.answers import SOLVERS, attacked, error_in_spreads, spread

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# The last is large enough for single precision and a guessed pivot.
SHAPES = [(10, 3), (10, 50), (20, 30_000)]


def wide_error(mean, honest):
    """In honest spreads, by way of the Gram matrix."""
    deviations = honest.astype(float) - honest.mean(axis=0, dtype=float)
    spread = (np.linalg.eigvalsh(deviations @ deviations.T)[-1] / len(honest)) ** 0.5
    return np.linalg.norm(mean - honest.mean(axis=0, dtype=float)) / spread


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e30, 3e38, 1e6])
def test_hostile_rows_get_no_weight(shape, value):
    updates = np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    updates[0], updates[1, -1] = value, -value
    estimate = SoSA()(updates)
    assert not estimate.weights[:2].any() and wide_error(estimate.mean, updates[2:]) < 0.5
    assert list(estimate.rejected) == ([] if np.isfinite(value) else [0, 1])
    assert all("non-finite" in reason for reason in estimate.rejected.values())


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("offset", "scale"), [(1e3, 1e-1), (0, 1e-25), (0, 1e30), (1, 1e-4)])
def test_small_differences_of_large_weights_are_seen(shape, offset, scale):
    noise = np.random.default_rng(1).standard_normal(shape)
    noise[:2] += 8
    updates = (offset + scale * noise).astype(np.float32)
    estimate = SoSA()(updates)
    assert estimate.weights[:2].sum() < 0.02 and wide_error(estimate.mean, updates[2:]) < 1


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_far_row_does_not_hide_a_near_one(solver):
    updates, honest = attacked(0, 12, 3, 5, 8)
    updates[-1] = 1e300
    assert error_in_spreads(SoSA(0.25, solver)(updates).mean, honest) < 0.8


def test_outliers_at_graded_scales_all_go():
    updates = np.random.default_rng(0).standard_normal((200, 10))
    updates[:60] *= 10.0 ** np.linspace(1.5, 300, 60)[:, None]
    assert error_in_spreads(SoSA(0.3)(updates).mean, updates[60:]) < 0.3


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dimension", [1, 4, 30])
def test_an_agreeing_majority_wins_exactly(solver, dimension):
    updates = np.full((7, dimension), 0.1)
    assert SoSA(0.3, solver)(updates).certificate.error_bound(0.0) == 0
    updates[:2] += [[1e-3], [5.0]]
    assert np.array_equal(SoSA(0.3, solver)(updates).mean, updates[-1])


@pytest.mark.parametrize("aggregator", [SoSA(0.3), SoSB(0.3, 0.1, "spectral")])
@pytest.mark.parametrize("dimension", [2, 30])
@pytest.mark.parametrize("value", [1e-3, 1e-17, -1e-200])
def test_a_huge_row_does_not_round_away_what_the_rest_agree_on(aggregator, dimension, value):
    batches = np.full((7, 1, dimension), value)
    batches[0] = 1e308
    assert np.array_equal(aggregator(batches).mean, batches[-1, 0])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("clients", "epsilon"), [(1, 0.2), (2, 0.4), (6, 0.0)])
def test_with_no_budget_it_is_the_plain_mean(solver, clients, epsilon):
    data = np.random.default_rng(0).lognormal(size=(clients, 3, 4))
    assert np.allclose(SoSA(epsilon, solver)(data).mean, data.mean(axis=(0, 1)))
    assert np.allclose(SoSB(epsilon, 0.0, solver)(data).mean, data.mean(axis=(0, 1)))


@pytest.mark.parametrize("solver", SOLVERS)
def test_b_keeps_a_batch_whose_non_finite_samples_fit_its_budget(solver):
    batches = np.random.default_rng(0).standard_normal((4, 4, 2))
    batches[0, 0], batches[1, :2], batches[2, 3] = np.nan, np.inf, 1e300
    estimate = SoSB(0.2, 0.25, solver)(batches)
    assert list(estimate.rejected) == [1] and estimate.weights[0] > 0
    assert estimate.sample_weights[0][0] == estimate.sample_weights[2][3] == 0
    assert np.abs(estimate.mean).max() < 2


@pytest.mark.parametrize("dtype", [np.int64, np.uint8, bool, np.float16, ">f4", np.longdouble])
def test_any_real_type_is_read(dtype):
    updates = np.random.default_rng(0).integers(0, 2, (15, 6))
    assert np.allclose(SoSA()(updates.astype(dtype)).mean, SoSA()(updates.astype(float)).mean)


VALUES = st.sampled_from([0, 1, -1, 1 + 1e-15, 1e-320, 1e-170, 1e160, 1.7e308, -1.7e308, np.nan])


@pytest.mark.parametrize(
    "aggregator",
    [
        SoSA(0.3),
        SoSA(0.45, "spectral"),
        SoSA("auto"),
        SoSB(0.3, 0.3, "spectral"),
        SoSB("auto", "auto"),
    ],
)
@settings(max_examples=50, deadline=None, derandomize=True)
@given(data=st.data())
def test_any_values_give_a_mean_inside_the_hull(aggregator, data):
    samples = st.integers(1, 4) if isinstance(aggregator, SoSB) else st.just(1)
    shape = data.draw(st.tuples(st.integers(1, 7), samples, st.sampled_from([1, 2, 9])))
    batches = data.draw(arrays(float, shape, elements=VALUES | st.floats(-5, 5)))
    batches[0] = np.nan_to_num(batches[0])
    estimate = aggregator(batches)
    assert estimate.weights.sum() == pytest.approx(1) and estimate.weights.min() >= 0
    assert estimate.certificate.error_bound(1.0, 1.0) >= 0
    largest = np.nanmax(np.abs(batches), axis=(0, 1))
    assert (np.abs(estimate.mean) * (1 - 1e-9) <= largest + 1e-300).all()


@pytest.mark.parametrize("clients", [2, 3, 7, 40, 41])
def test_few_wide_rows_give_the_exact_spread(clients):
    updates = np.random.default_rng(0).standard_normal((clients, 33_000)).astype(np.float32)
    estimate = SoSA(solver="spectral")(updates)
    assert estimate.certificate.spread == pytest.approx(spread(updates, estimate.weights), rel=1e-3)


def test_a_huge_round_sheds_attackers_in_many_directions():
    updates = np.random.default_rng(0).standard_normal((9000, 2000), dtype=np.float32)
    updates[range(1500), np.arange(1500) % 30] += 60
    estimate = SoSA()(updates)
    assert estimate.weights[:1500].sum() < 0.02 and estimate.certificate.ratio <= 1.15 / 3**0.5


@pytest.mark.parametrize("threads", [1, 3])
def test_blocks_and_threads_give_the_plain_distances_and_mean(threads):
    rng, widths = np.random.default_rng(0), [0, 270_000, 1, 0, 70_000]
    rows = 5 + rng.standard_normal((7, sum(widths)), np.float32)
    table = Table([np.split(row[None], np.cumsum(widths)[:-1], axis=1) for row in rows])
    weights = np.arange(7) / 21
    with threadpool_limits(threads):
        cloud = survey(SoSA(), table)
        mean = cloud.mean(weights)
    steps = (rows - rows[0]) * np.repeat(cloud.point_scales, widths)
    distances = np.linalg.norm(cloud.points - cloud.points[0], axis=1)
    assert np.allclose(distances, np.linalg.norm(steps, axis=1), rtol=1e-4)
    assert np.allclose(mean, weights @ rows, atol=1e-5)


@pytest.mark.parametrize("spectrum", ["noise", "one just above the rest", "rank 1", "zero"])
def test_the_bound_for_a_huge_cloud_is_above_the_variance_and_near_it(monkeypatch, spectrum):
    monkeypatch.setattr(covariance, "EXACT_COORDINATES", 10)
    rng = np.random.default_rng(0)
    points = {
        "noise": rng.standard_normal((300, 300)),
        "one just above the rest": np.diag([1.15, *np.linspace(0, 1, 299) ** 0.1]),
        "rank 1": np.outer(*rng.standard_normal((2, 300))),
        "zero": np.zeros((300, 300)),
    }[spectrum].astype(np.float32)
    weights = rng.dirichlet([1e4] * 300)
    exact = spread(points.astype(float), weights) ** 2
    bound = covariance.top_eigenvalue_bound(covariance.Scatter.pooled(points, weights))
    assert exact <= bound <= exact * 1.0501


@pytest.mark.parametrize("hostile", [0.0, np.nan, 1e30])
def test_read_only_replies_on_disk_are_never_held_in_memory(tmp_path, hostile):
    shape, rng = (30, 2_000_000), np.random.default_rng(0)
    noise = rng.standard_normal(shape[1] + shape[0], dtype=np.float32)
    with (tmp_path / "replies").open("wb") as file:
        for client in range(shape[0]):
            (noise[client : client + shape[1]] + (0 if client else hostile)).tofile(file)
    replies = np.memmap(tmp_path / "replies", np.float32, "r", shape=shape)
    table = Table([np.split(row[None], [1000], axis=1) for row in replies])
    with threadpool_limits(1):  # Each thread has a block of its own.
        tracemalloc.start()
        cloud = survey(SoSA(), table)
        mean = cloud.mean(np.arange(30) / 435)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 4 * replies[0].nbytes
    assert np.allclose(mean[:99], np.arange(1, 30) / 435 @ replies[1:, :99], atol=1e-5)


@pytest.mark.parametrize("shape", [(2, 1024), (7, 5000), (40, 3000)])
def test_products_in_strips_are_the_plain_products(monkeypatch, shape):
    monkeypatch.setattr(passes, "_is_fast_when_small", lambda: True)  # on any processor
    rows = np.random.default_rng(0).standard_normal(shape)
    table = Table([[row[None]] for row in rows])
    [(_, gram)] = passes.layer_grams(table, Frame.at(table, np.zeros(shape[1])), [0])
    assert np.allclose(gram, rows @ rows.T)
