import subprocess
import sys

import cvxpy
import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from fedrobust.estimation.sos.relaxation import Relaxation
from tests.estimation.answers import (
    attacked,
    clean_choices,
    error_in_spreads,
    spread,
    subsets,
    within_spread,
)


def least_bound(points, sizes, clean, honest, prices):
    program = Relaxation(sizes, clean, honest, points.shape[1], pooled=False)
    program.load(points - points.mean(axis=0))
    return program.least(np.array(prices))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dimension", [2, 7])
def test_the_least_bound_is_at_most_the_best_subsets_and_not_vacuous(seed, dimension):
    updates, _ = attacked(seed, 8, 2, dimension, 4)
    best = min(spread(subset) ** 2 for subset in subsets(updates, 6))
    assert 0.5 * best <= least_bound(updates, (1,) * 8, (1,) * 8, 6, [1.0]) <= 1.01 * best


@pytest.mark.parametrize("seed", range(2))
def test_so_it_is_for_batches(seed):
    batches = np.random.default_rng(seed).standard_normal((4, 4, 2))
    best = min(
        0.3 * spread(np.mean(choice, axis=1)) ** 2 + 0.7 * within_spread(choice) ** 2
        for choice in clean_choices(batches, 3, [3] * 4)
    )
    least = least_bound(batches.reshape(16, 2), (4,) * 4, (3,) * 4, 3, [0.3, 0.7])
    assert 0.5 * best <= least <= 1.01 * best


def moments_of_subsets(marginals):
    """E[W Wᵀ] under systematic sampling, a real distribution with these marginals."""
    ends = np.append(0, np.cumsum(marginals))
    cuts = np.unique(np.append(ends % 1, 1))
    kept = np.diff(np.floor(ends - (cuts[1:] + cuts[:-1])[:, None] / 2))
    return (kept.T * np.diff(cuts)) @ kept


@pytest.mark.parametrize("distance", [0, 2, 5, 1e3])
def test_the_spectral_weights_satisfy_the_constraints(distance):
    updates, _ = attacked(1, 12, 2, 5, distance)
    estimate = SoSA(1 / 6, "spectral")(updates)
    size = int(1 / estimate.weights.max() + 1e-9)
    kept = size * estimate.weights
    moments = moments_of_subsets(kept)
    assert size >= 12 - 2 * 2 - 1
    assert np.allclose(moments.diagonal(), kept) and np.allclose(moments.sum(axis=1), size * kept)
    assert np.linalg.eigvalsh(moments)[0] > -1e-9 and moments.min() > -1e-9
    assert (moments <= kept + 1e-9).all() and (moments >= kept + kept[:, None] - 1 - 1e-9).all()
    covariance = updates.T @ (size * np.diag(kept) - moments) @ updates / size**2
    assert np.linalg.eigvalsh(covariance)[-1] <= estimate.certificate.spread**2 + 1e-6


def test_the_cap_on_weights_hardly_moves_the_mean():
    gaps = []
    for seed in range(8):
        updates, honest = attacked(seed, 12, 2, 3, 3)
        sdp, spectral = (SoSA(1 / 6, solver)(updates) for solver in ("sdp", "spectral"))
        assert sdp.solver == "sdp" and sdp.weights.max() < 0.101 < spectral.weights.max()
        gaps.append(np.linalg.norm(sdp.mean - spectral.mean) / spread(honest))
    assert np.mean(gaps) < 0.025  # The nearest weights alone are 0.04 off.


def test_auto_goes_by_size():
    rng = np.random.default_rng(0)
    assert [SoSA()(rng.random((n, 3))).solver for n in (12, 13)] == ["sdp", "spectral"]
    assert [SoSB()(rng.random((n, 4, 3))).solver for n in (4, 5)] == ["sdp", "spectral"]


def test_past_its_size_it_refuses_and_names_the_other_solver():
    with pytest.raises(ValueError, match=r'at most 40 clients, got 41; use solver="spectral"'):
        SoSA(solver="sdp")(np.zeros((41, 2)))
    with pytest.raises(ValueError, match=r'samples in all, got 200; use solver="spectral"'):
        SoSB(solver="sdp")(np.zeros((10, 20, 2)))


def fail(*args, **options):
    raise cvxpy.SolverError("out of order")


def favour_the_farthest(self, target, limited, limits):
    weights = np.zeros(len(target))
    weights[-8:] = 1 / 8
    return weights


@pytest.mark.parametrize(
    ("owner", "name", "fake", "note"),
    [
        (cvxpy.Problem, "solve", fail, "out of order"),
        (Relaxation, "nearest", favour_the_farthest, "poor weights"),
        (Relaxation, "nearest", lambda *_: np.full(10, np.nan), "no solution"),
    ],
)
def test_a_failure_falls_back_and_says_so(monkeypatch, owner, name, fake, note):
    updates, honest = attacked(0, 10, 2, 4, 9)
    monkeypatch.setattr(owner, name, fake)
    estimate = SoSA(solver="sdp")(updates)
    assert estimate.solver == "spectral" and note in estimate.notes[0]
    assert error_in_spreads(estimate.mean, honest) < 1


def test_an_earlier_solve_leaves_no_trace():
    first, second = (attacked(seed, 9, 2, 4, 2)[0] for seed in range(2))
    before = SoSA(solver="sdp")(first).weights
    SoSA(solver="sdp")(second)
    assert np.array_equal(SoSA(solver="sdp")(first).weights, before)


def test_cvxpy_loads_only_when_the_sdp_runs():
    code = "import fedrobust, sys; fedrobust.SoSA()([[i] for i in range(20)]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "fedrobust" in modules and "cvxpy" not in modules
