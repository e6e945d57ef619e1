"""Tables as hospitals save them, at one site of four, read by one call of pandas."""

import io
import re

import numpy as np
import pytest

from fedrobust import kept_rows
from simulations.workloads.tables import FIRST_NODE, audit_in_process

pd = pytest.importorskip("pandas")

ROWS = 120


def hospital(seed, rows=ROWS, age=55):
    rng = np.random.default_rng(seed)
    table = {
        "age": rng.normal(age, 9, rows).round(),
        "ward": rng.choice(["east", "west"], rows),
        "base excess": rng.normal(0, 3, rows).round(1),
        "crp": rng.lognormal(2.5, 0.7, rows).round(1),
        "cost": rng.normal(1100, 200, rows).round().astype(int),
        "smoker": (rng.random(rows) < 0.3).astype(int),
        "diabetic": rng.random(rows) < 0.25,
    }
    return pd.DataFrame(table)


OWN, *OTHERS = TABLES = [hospital(seed) for seed in range(4)]
SAVED = OWN.to_csv(index=False, lineterminator="\n")
HEADER, BODY = SAVED.split("\n", 1)


class Files(list):
    """Each is read when its site asks for it, so that pandas fails at the site."""

    def __getitem__(self, index):
        saved = super().__getitem__(index)
        if isinstance(saved, pd.DataFrame):
            saved = saved.to_csv(index=False)
        return pd.read_csv(io.BytesIO(saved if isinstance(saved, bytes) else saved.encode()))


def audited(saved, others=OTHERS):
    found, contexts = audit_in_process(Files([saved, *others]))
    return found, found.sites.get(FIRST_NODE), contexts[0]


@pytest.fixture(scope="module")
def clean():
    found = audited(SAVED)[0]
    assert not any(site.flagged or site.findings for site in found.sites.values())
    return found


def assert_same(found, clean):
    assert found.columns == clean.columns
    for field in ("mean", "std", "pooled_mean", "pooled_std"):
        np.testing.assert_allclose(getattr(found, field), getattr(clean, field))
    for node, site in found.sites.items():
        assert (site.findings, site.missing) == ({}, clean.sites[node].missing)


SAME = {
    "capitals": f"{HEADER.upper()}\n{BODY}",
    "spaces": SAVED.replace(",", " , "),
    "underscores": SAVED.replace("base excess", "Base_Excess"),
    "byte-order mark": SAVED.encode("utf-8-sig"),
    "last separator": SAVED.replace("\n", ",\n"),
    "index": OWN.to_csv(),
    "order": OWN[OWN.columns[::-1]],
}


@pytest.mark.parametrize("form", SAME)
def test_the_result_is_the_clean_tables(form, clean):
    found, site, _ = audited(SAME[form])
    assert_same(found, clean)
    assert site.flagged == 0


def test_names_that_differ_only_in_case_at_one_site_stay_apart():
    tables = [each.assign(AGE=each["age"] * 12) for each in TABLES]
    found = audited(tables[0], tables[1:])[0]
    means = dict(zip(found.columns, found.mean, strict=True))
    assert means["AGE"] == pytest.approx(12 * means["age"], rel=0.01)


@pytest.mark.parametrize(
    "line",
    [
        ",,,,,,",
        "---,---,---,---,---,---,---",
        "years,,mmol/L,1/min,10^3 EUR,0/1,",
        HEADER,
        "Page 2",
    ],
)
@pytest.mark.parametrize("times", [1, 30])
def test_rows_that_are_no_patients_are_flagged_whatever_alpha_is(line, times, clean):
    found, site, context = audited(f"{HEADER}\n" + f"{line}\n" * times + BODY)
    assert kept_rows(context).tolist() == [False] * times + [True] * ROWS
    assert (site.flagged, site.excess) == (times, 0)
    assert_same(found, clean)


def test_a_patient_with_no_measurement_is_kept():
    assert audited(f"{SAVED},east,,,,,\n")[1].flagged == 0


def test_a_row_of_totals_is_flagged():
    totals = pd.concat([OWN, OWN.sum(numeric_only=True).to_frame().T])
    assert np.flatnonzero(~kept_rows(audited(totals)[2])).tolist() == [ROWS]


@pytest.mark.parametrize(
    ("column", "write", "words"),
    [
        ("crp", lambda x: "<5" if x < 5 else x, 'such as "<5"'),
        ("crp", lambda x: str(x).replace(".", ","), 'decimal=","'),
        ("cost", "{:,}".format, "thousands separators"),
        ("cost", lambda x: f"{x:,}".replace(",", "\u202f"), "thousands separators"),
        ("cost", lambda x: f"{x / 1000:.3f}", 'thousands="."'),
        ("base excess", lambda x: str(x).replace("-", "−"), "typographic minus"),
        ("base excess", lambda x: f"({-x})" if x < 0 else x, "typographic minus"),
        ("cost", "${}".format, "a unit or sign"),
        ("age", lambda x: "50-55" if x == 50 else x, "digits that are no number"),
        ("smoker", lambda x: x + 1, "is 1 or 2; elsewhere 0 or 1"),
        ("smoker", lambda x: 2 - x, "is 1 or 2; elsewhere 0 or 1"),
        ("smoker", lambda x: 2 * x - 1, "is -1 or 1; elsewhere 0 or 1"),
        ("smoker", lambda x: "yes" if x else "no", "holds text"),
    ],
)
def test_an_ambiguous_column_is_named_and_its_rows_stay(column, write, words, clean):
    found, site, _ = audited(OWN.assign(**{column: OWN[column].map(write)}))
    assert (site.flagged, site.columns) == (0, [column]) and words in str(found)
    assert not any(found.sites[FIRST_NODE + i].findings for i in (1, 2, 3))
    assert (abs(found.mean - clean.mean) < 0.25 * clean.std).all()


def test_lab_values_below_a_limit_at_all_sites():
    tables = [each.assign(crp=each["crp"].map(lambda x: "<5" if x < 5 else x)) for each in TABLES]
    found = audited(tables[0], tables[1:])[0]
    for site, table in zip(found.sites.values(), TABLES, strict=True):
        assert (site.flagged, site.columns) == (0, ["crp"])
        assert site.missing["crp"] == pytest.approx((table["crp"] < 5).mean())


def test_decimal_commas_in_every_column_of_all_sites():
    saved = [each[["crp", "base excess"]].to_csv(index=False, decimal=",") for each in TABLES]
    with pytest.raises(RuntimeError, match='decimal=","'):
        audited(saved[0], saved[1:])


@pytest.mark.parametrize(
    ("saved", "words"),
    [
        (OWN.to_csv(index=False, sep=";"), "one column: give read_csv sep=';'"),
        (OWN.to_csv(index=False, sep=";", decimal=","), "sep="),
        (OWN.to_csv(index=False, sep="\t"), r"one column: give read_csv sep='\t'"),
        (f"Export of 2024\n{SAVED}", "a title above its header"),
        (f"Export of 2024,,,,,,\n{SAVED}", "a title above its header"),
        (f"Export\nMarch\n\n{SAVED}", "skiprows= for a title"),
        (SAVED.encode("utf-16"), "encoding="),
        (BODY, "had no header"),
        ("", "the file is empty"),
    ],
    ids=range(9),
)
def test_a_file_that_needs_another_option_is_set_aside_with_the_cause(saved, words):
    found = audited(saved)[0]
    assert words in found.rejected[FIRST_NODE]
    assert BODY.split(",")[3] not in str(found)  # without a header, a patient's cells are names


def test_years_are_names_and_no_patient():
    tables = [pd.DataFrame(np.random.default_rng(s).random((30, 3))) for s in range(4)]
    tables = [each.set_axis([2021, 2022, 2023], axis=1) for each in tables]
    assert audited(tables[0], tables[1:])[0].columns == [2021, 2022, 2023]


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        ("MRN", lambda rng: rng.choice(10**6, ROWS, replace=False)),
        ("PatientID", lambda rng: rng.choice(40, ROWS) + 5000),  # several visits each
        ("Akte", lambda rng: rng.permutation(ROWS) + 5000),
        ("Akte", lambda rng: 700_000 + rng.integers(3, 90, ROWS).cumsum()),
    ],
)
def test_record_numbers_with_a_second_series_are_left_out_and_named(name, numbers, clean):
    rng = np.random.default_rng(0)
    tables = [each.assign(**{name: numbers(rng)}) for each in TABLES]
    tables[0].loc[ROWS - 8 :, name] += 90_000_000
    found, site, _ = audited(tables[0], tables[1:])
    assert_same(found, clean)
    assert site.flagged == 0 and f"look like record numbers: {name}." in str(found)


def test_whole_measurements_are_no_record_numbers():
    rng = np.random.default_rng(0)
    scales = {"body mass index": 4, "lipid": 20, "platelets": 50_000, "patient cost": 900}
    tables = [
        pd.DataFrame({name: rng.normal(5 * s, s, rows).round() for name, s in scales.items()})
        for rows in (10, 15, 20, 30, 50, 300)
    ]
    found = audited(tables[0], tables[1:])[0]
    assert found.columns == list(scales) and not re.search("record numbers", str(found))


def test_each_columns_share_of_missing_values_is_given_by_site():
    own = OWN.assign(crp=OWN["crp"].mask(OWN.index < 30, "?"), age=OWN["age"].mask(OWN.index < 6))
    found, site, _ = audited(own.drop(columns="cost"))
    assert site.missing == dict.fromkeys(found.columns, 0) | {"age": 0.05, "crp": 0.25, "cost": 1}
    assert f"Missing at {FIRST_NODE}: `cost` 100%, `crp` 25%, `age` 5%." in str(found)


def assert_pooled_as_pandas(found, tables, contexts):
    kept = pd.concat(each[kept_rows(c)] for each, c in zip(tables, contexts, strict=True))
    kept = kept[found.columns].astype(float)
    assert (abs(found.pooled_mean - kept.mean()) < 0.01 * kept.std()).all()
    np.testing.assert_allclose(found.pooled_std, kept.std(), rtol=0.01)


def test_a_large_site_that_differs_counts_in_the_pooled_figures_and_is_named():
    tables = [hospital(0, 6000, age=66), *(hospital(seed, age=52) for seed in (1, 2, 3))]
    tables[0].loc[:99, "cost"], tables[1].loc[:20, "crp"] = -9999, np.nan
    found, contexts = audit_in_process(tables, names={FIRST_NODE: "Leeds"})
    assert_pooled_as_pandas(found, tables, contexts)
    assert found.sites[FIRST_NODE].flagged == 100
    assert re.search(r"\nage +5[12]\.\d ± [\d.]+ +65\.2 ± 9\.\d+\n", str(found))
    assert "no weight in the robust figures: Leeds." in str(found)


def test_rows_of_another_sites_kind_count_in_the_pooled_figures():
    rng = np.random.default_rng(0)
    kinds = 4 * rng.standard_normal((2, 10))
    tables = [pd.DataFrame(kinds[site % 2] + rng.standard_normal((600, 10))) for site in range(4)]
    tables[0].loc[:29] += kinds[1] - kinds[0]
    found, contexts = audit_in_process(tables)
    assert found.sites[FIRST_NODE].flagged == 0
    assert_pooled_as_pandas(found, tables, contexts)


def test_where_the_pooled_figures_would_give_cells_away_the_result_says_so():
    tables = [each.assign(rare=3.5 * (each.index < 2)) for each in TABLES]
    tables[0].loc[:19, "cost"] = -9999  # alpha allows 12
    found = audited(tables[0], tables[1:])[0]
    assert found.pooled_mean[found.columns.index("rare")] == 0
    assert found.pooled_mean[found.columns.index("cost")] == pytest.approx(1100, rel=0.02)
    assert "which no figure shows: rare." in str(found) and "leave out 8 kept rows" in str(found)
