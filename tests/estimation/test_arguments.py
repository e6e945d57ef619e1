import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from tests.estimation.answers import SOLVERS, error_in_spreads

ROWS = np.zeros((5, 3))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SoSA(0.5), "epsilon must be"),
        (lambda: SoSA(-0.1), "epsilon must be"),
        (lambda: SoSA(float("nan")), "epsilon must be"),
        (lambda: SoSA("0.2"), "epsilon must be"),
        (lambda: SoSA(None), "epsilon must be"),
        (lambda: SoSB(alpha=0.7), "alpha must be"),
        (lambda: SoSB(solver="scs"), "solver must be"),
        (lambda: SoSB(sigma=0), "sigma must be"),
        (lambda: SoSA(batch_size=2.5), "batch_size must be"),
        (lambda: SoSA()([]), "is empty"),
        (lambda: SoSA()(3.0), "must have shape"),
        (lambda: SoSA()(np.zeros(5)), r"must have shape \(N, d\)"),
        (lambda: SoSA()(np.zeros((5, 0))), "is empty"),
        (lambda: SoSA()([[1, 2], [1, 2, 3]]), "one dimension"),
        (lambda: SoSA()([[[1, 2], [1]]]), "rows differ"),
        (lambda: SoSA()(ROWS + 1j), "real numbers"),
        (lambda: SoSA()(ROWS * np.nan), "no usable client"),
        (lambda: SoSB()(ROWS), r"must have shape \(N, n, d\)"),
        (lambda: SoSB()([ROWS, ROWS[:0]]), r"batches\[1\] is empty"),
        (lambda: SoSA("auto")(ROWS, trusted=ROWS[:3]), "at least 4 trusted samples, got 3"),
        (lambda: SoSA("auto")(ROWS, trusted=ROWS[:, :2]), r"trusted must have shape \(m, 3\)"),
        (lambda: SoSA("auto")(ROWS, trusted=ROWS * np.nan), "must be finite"),
    ],
)
def test_a_bad_argument_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_defaults():
    assert SoSA() == SoSA(epsilon=0.2, solver="auto")
    assert SoSB() == SoSB(epsilon=0.2, alpha=0.1, solver="auto")


def test_a_takes_a_batch_of_any_size_as_its_mean():
    rng = np.random.default_rng(0)
    batches = [rng.standard_normal((size, 4)) for size in range(1, 16)]
    means = np.array([batch.mean(axis=0) for batch in batches])
    estimate = SoSA()(batches)
    assert np.allclose(estimate.mean, SoSA()(means).mean) and estimate.sample_weights is None
    assert np.allclose(estimate.mean, estimate.weights @ means)


@pytest.mark.parametrize("solver", SOLVERS)
class TestSigma:
    @staticmethod
    def batches(shift):
        batches = np.random.default_rng(0).standard_normal((12, 25, 2))
        batches[:2] += shift
        return batches

    def test_clean_data_that_meet_the_bound_keep_equal_weights(self, solver):
        batches = np.random.default_rng(0).standard_normal((12, 25, 2))
        # Means on a ring, so that none is far enough out for the proof to move the weights.
        ring = 0.2 * np.exp(2j * np.pi * np.arange(12) / 12)
        batches += np.column_stack([ring.real, ring.imag])[:, None] - batches.mean(1, keepdims=True)
        batches[0] *= 0.5
        estimate = SoSA(solver=solver, sigma=1.0)(batches)
        assert np.allclose(estimate.weights, 1 / 12, atol=1e-3) and not estimate.notes
        assert not np.allclose(SoSA(solver=solver)(batches).weights, 1 / 12, atol=1e-3)

    def test_attackers_are_cut_down_to_the_bound(self, solver):
        means = self.batches(1).mean(axis=1)
        estimate = SoSA(solver=solver, sigma=1.0, batch_size=25)(means)
        assert estimate.solver == solver and not estimate.notes
        assert estimate.certificate.spread**2 <= 1.2 * (2 / 25) * (12 / 9)
        assert error_in_spreads(estimate.mean, means[2:]) < 1

    @pytest.mark.parametrize(
        ("epsilon", "alpha", "used"), [(0, 0.002, 0.05), (0.05, 0.1, 0.1), (0.2, 0.1, 0.2)]
    )
    def test_a_widens_epsilon_as_the_paper_does(self, solver, epsilon, alpha, used):
        estimate = SoSA(epsilon, solver, alpha=alpha, sigma=1.0)(self.batches(0))
        assert (estimate.epsilon, estimate.alpha) == (pytest.approx(used), alpha)

    def test_a_finds_the_least_mean_shift_that_fits(self, solver):
        batches = self.batches(0) + np.linspace(-0.5, 0.5, 12)[:, None, None]
        found = SoSA(0.1, solver, alpha="auto", sigma=1.0)(batches)
        assert found.alpha > 0 and not found.notes
        assert SoSA(0.1, solver, alpha=found.alpha / 4, sigma=1.0)(batches).notes

    @pytest.mark.parametrize("kind", [SoSA, SoSB])
    def test_a_bound_that_the_data_cannot_meet_is_reported(self, solver, kind):
        batches = self.batches(0)[:5, :4]
        assert not kind(solver=solver, sigma=2.0)(batches).notes
        estimate = kind(solver=solver, sigma=0.01)(batches)
        assert "paper's bound" in estimate.notes[0]
        assert np.allclose(estimate.mean, kind(solver=solver)(batches).mean)

    def test_b_removes_poison_to_meet_its_bounds(self, solver):
        batches = self.batches(0)[:4, :5].copy()
        batches[:, 0] = 7
        estimate = SoSB(0.2, 0.2, solver, sigma=1.0)(batches)
        assert not estimate.notes and np.linalg.norm(estimate.mean) < 1
