"""Which rows are flagged, against the faults that were planted."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedrobust import SoSB, kept_rows
from fedrobust.auditing.fences import profile
from simulations.workloads.tables import (
    FIRST_NODE,
    KINDS,
    LIES,
    audit_in_process,
    forged,
    plant,
    split,
)


def sites_of(kind, rng, rows=300, count=10, skew=0.5):
    return [rows for rows, _ in split(KINDS[kind](rng), [rows] * count, skew, rng)]


def shares_flagged(contexts, planted):
    """Of the bad rows, and of the good ones."""
    flagged = np.concatenate([~kept_rows(context) for context in contexts])
    is_bad = np.concatenate([np.isin(np.arange(len(rows)), bad) for rows, bad in planted])
    return flagged[is_bad].mean(), flagged[~is_bad].mean()


CROSSES_ZERO = pytest.mark.xfail(
    strict=True, reason="the column crosses 0, so 2 of 120 scaled values land among the sound ones"
)


@pytest.mark.parametrize(
    ("kind", "fault", "lie"),
    [
        *(("normal", "sentinel", lie) for lie in LIES),
        *zip(["mixed"] * 3, ["sentinel", "column × 1000", "row × 255"], LIES, strict=True),
        ("normal", "row × 255", "wide"),
        pytest.param("normal", "column × 1000", "wide", marks=CROSSES_ZERO),
    ],
)
def test_scattered_faults_are_flagged_while_a_fifth_of_the_sites_lie(kind, fault, lie):
    rng = np.random.default_rng(0)
    sites = sites_of(kind, rng)
    planted = [plant(fault, rows, 0.05, rng) for rows in sites[:8]]
    liars = [forged(lie, rows, rng) for rows in sites[8:]]
    found, contexts = audit_in_process([rows for rows, _ in planted] + liars)
    bad, good = shares_flagged(contexts[:8], planted)
    assert bad >= 0.99 and good <= 0.01

    clean = np.vstack(sites[:8])
    mean, std = np.nanmean(clean, axis=0), np.nanstd(clean, axis=0)
    is_common = std > 0.1 if kind == "mixed" else std > 0
    assert (np.abs(found.mean - mean)[is_common] < 0.3 * std[is_common]).all()
    # A site hides what fewer than five of its cells hold, and with it part of the spread.
    is_common &= np.min([(np.nan_to_num(rows) != 0).sum(axis=0) for rows in sites[:8]], axis=0) >= 5
    np.testing.assert_allclose(found.std[is_common], std[is_common], rtol=0.5)
    # Liars with no cell inside the fences send no moments, and two of the rest may still lie.
    assert found.certificate.honest in ({6, 8} if lie == "wide" else {8})
    assert found.certificate.ratio < 1


@pytest.mark.parametrize(
    ("kind", "alpha"),
    [
        ("normal", 0.05),
        ("heavy-tailed", 0.45),
        ("mixed", "auto"),
        ("clusters", 0.45),
        ("power laws", "auto"),
    ],
)
def test_alpha_is_no_quota(kind, alpha):
    sites = sites_of(kind, np.random.default_rng(1))
    found, _ = audit_in_process(sites, aggregator=SoSB(alpha=alpha))
    assert sum(site.flagged for site in found.sites.values()) <= 0.01 * 3000


def test_alpha_is_a_limit_and_the_worst_rows_go_first():
    sites = sites_of("normal", np.random.default_rng(0), count=5)
    sites[0][:30, 3] = 1e7 * np.linspace(1, 2, 30)
    found, contexts = audit_in_process(sites, aggregator=SoSB(alpha=0.02))
    assert np.flatnonzero(~kept_rows(contexts[0])).tolist() == list(range(24, 30))
    assert (found.sites[FIRST_NODE].flagged, found.sites[FIRST_NODE].excess) == (6, 24)
    assert found.sites[FIRST_NODE].columns == [3]
    assert "alpha kept 24 more rows from being flagged" in str(found)


@pytest.mark.parametrize("fault", ["row × 255", "inverted"])
def test_images(fault):
    rng = np.random.default_rng(0)
    planted = [plant(fault, rows, 0.05, rng) for rows in sites_of("MNIST", rng, 200, 3)]
    _, contexts = audit_in_process([rows.reshape(-1, 28, 28)[:, ::3, ::3] for rows, _ in planted])
    bad, good = shares_flagged(contexts, planted)
    assert bad == 1 and good <= 0.01


def test_codes_rare_categories_and_filled_gaps_are_no_faults():
    rng = np.random.default_rng(0)
    sites = []
    for site in range(5):
        rare = rng.random((400, 4)) < 0.02
        filled = np.where(rare[:, 1], 0.03, rare[:, 0])
        dose = rng.choice([10, 20, 40, 80, 160], 400, p=[0.4, 0.3, 0.2, 0.08, 0.02])
        local = 500 * rare[:, 3] * (site == 0)
        sites.append(np.c_[rng.normal(size=(400, 3)), filled, 255 * rare[:, 2], local, dose])
    found, _ = audit_in_process(sites)
    assert sum(site.flagged for site in found.sites.values()) <= 2
    assert not any(site.columns for site in found.sites.values())


@pytest.mark.parametrize("sentinel", [-9999, -32768, 9999, np.inf, 1e300])
def test_a_sentinel_in_a_constant_column(sentinel):
    sites = [np.c_[np.random.default_rng(s).normal(size=200), np.zeros(200)] for s in range(4)]
    for rows in sites:
        rows[:10, 1] = sentinel
    found, contexts = audit_in_process(sites)
    assert not any(kept_rows(context)[:10].any() for context in contexts)
    assert (found.mean[1], found.std[1]) == (0, 1)


def test_a_small_group_of_a_kind_that_other_sites_have_is_kept():
    rng = np.random.default_rng(0)
    kinds = 4 * rng.standard_normal((3, 30))
    sites = [kinds[site % 3] + rng.standard_normal((300, 30)) for site in range(9)]
    sites[0][:15] += kinds[1] - kinds[0]
    assert audit_in_process(sites)[0].sites[FIRST_NODE].flagged == 0


def test_amounts_that_are_mostly_zero_may_be_huge():
    rng = np.random.default_rng(0)
    sites = rng.lognormal(3, 2, (5, 500, 20)) * (rng.random((5, 500, 20)) < 0.1)
    assert sum(site.flagged for site in audit_in_process(sites)[0].sites.values()) <= 10


def test_a_code_in_most_rows_of_all_sites_stays_out_of_the_mean():
    sites = np.random.default_rng(0).normal(50, 5, (5, 100, 3))
    sites[:, :60, 0] = -999
    found, _ = audit_in_process(sites)
    np.testing.assert_allclose([found.mean[0], found.std[0]], [50, 5], atol=1)
    assert all(site.columns == [0] for site in found.sites.values())


def test_a_code_that_a_heavy_tail_would_hide():
    sites = list(1000 * np.random.default_rng(0).standard_cauchy((5, 200, 3)))
    sites[0][5, 1] = -9999
    assert not kept_rows(audit_in_process(sites)[1][0])[5]


def test_rows_that_are_off_by_two_deviations_in_every_column():
    rng = np.random.default_rng(0)
    planted = [plant("shift 2", rows, 0.05, rng) for rows in sites_of("normal", rng)]
    bad, good = shares_flagged(audit_in_process([rows for rows, _ in planted])[1], planted)
    assert bad > 0.9 and good < 0.01


def test_sos_b_on_shared_rows_finds_a_shift_that_no_site_sees_alone():
    rng = np.random.default_rng(0)
    planted = [plant("shift 1.25", rows, 0.05, rng) for rows in sites_of("normal", rng)]
    tables, found = [rows for rows, _ in planted], {}
    for form in ("statistics", "rows"):
        found[form] = shares_flagged(audit_in_process(tables, share=form)[1], planted)
    assert found["rows"][0] > found["statistics"][0] + 0.3 and found["rows"][1] < 0.01


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e100, 1e100) | st.sampled_from([0, 1, -9999]), min_size=10))
def test_any_column_has_its_median_between_its_fences(values):
    with np.errstate(all="ignore"):
        cells, centre, unit, low, high, *_ = profile(np.array(values, float))
    assert cells == len(values) and unit >= 0
    measured = [value for value in values if value not in [1 - 10**k for k in range(3, 10)]]
    values = measured if len(measured) >= 10 else values
    assert low <= centre == sorted(values)[(len(values) - 1) // 2] <= high
