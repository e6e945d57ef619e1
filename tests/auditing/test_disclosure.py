"""What a server that asks as it pleases can learn of a site's cells."""

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from hypothesis import given, settings
from hypothesis import strategies as st

from fedrobust import kept_rows, serve_audit
from fedrobust.auditing.disclosure import Moments
from fedrobust.auditing.messages import ACTION, RECORD
from fedrobust.auditing.site import Norms
from fedrobust.auditing.wire import VERSION, Settings
from fedrobust.lab.grid import allow_messages_outside_a_run

MEAN, STD = np.array([54.0, 240, 1.7]), np.array([9, 50, 0.1])


class Site:
    """A site as its server meets it. Each question comes in a run of its own."""

    def __init__(self, rows, **options):
        allow_messages_outside_a_run()
        self.rows, self.app = rows, ClientApp()
        serve_audit(self.app, rows if callable(rows) else lambda context: rows, **options)

    def send(self, step, **arrays):
        header = ConfigRecord({"step": step, "version": VERSION})
        record = ArrayRecord({key: Array(np.asarray(each)) for key, each in arrays.items()})
        content = RecordDict({f"{RECORD}.step": header, RECORD: record})
        self.context = Context(1, 2, {}, RecordDict(), {})
        reply = self.app(Message(content, 2, f"query.{ACTION}"), self.context)
        if reply.has_error():
            return reply.error.reason
        return {key: each.numpy() for key, each in reply.content[RECORD].items()}

    def ask(self, step="judge", form=0, alpha=0.49, variety=0, lead=np.inf, **norms):
        width = np.shape(self.rows)[1]
        norms = {"centre": 0, "unit": 1, "place": np.arange(width), "direction": 0} | norms
        norms = [np.full(width, norms.get(key, np.nan), float) for key in Norms._fields]
        return self.send(step, norms=norms, settings=Settings(form, alpha, width, variety, lead))

    def all_it_says(self, **question):
        answers = [self.send("describe"), self.ask(**question)]
        return np.concatenate([each.ravel() for answer in answers for each in answer.values()])


def patients(count=200, seed=0):
    return np.random.default_rng(seed).normal(MEAN, STD, (count, 3))


def moments(answer):
    return Moments(*answer["columns"][2:])


def chosen_questions(count):
    rng = np.random.default_rng(0)
    for _ in range(count):
        low, high = np.sort(rng.normal(MEAN, STD * 10 ** rng.uniform(0, 2), (2, 3)), axis=0)
        question = {
            "low": low,
            "high": high,
            "centre": rng.normal(MEAN, STD),
            "unit": rng.random(3),
        }
        question |= {"direction": rng.normal(size=3), "lead": rng.normal(), "form": rng.integers(3)}
        yield question | {"alpha": rng.uniform(0, 0.49), "variety": rng.exponential(5)}


@pytest.mark.parametrize("name", ["patient_id", "x"])
def test_no_record_number_is_sent(name):
    pandas = pytest.importorskip("pandas")
    numbers = np.random.default_rng(0).choice(9_000_000, 201, replace=False) + 1_000_000
    said = Site(pandas.DataFrame(patients(201), columns=[*"abc"]).assign(**{name: numbers}))
    assert not np.isin(said.all_it_says(), numbers).any()


@pytest.mark.parametrize("values", [[37.25], [1], [-3.5], [48_213, 17.5], [1, 1, 1, 1]])
@pytest.mark.parametrize("usual", [0, 7.3])
def test_a_column_that_is_constant_but_for_a_few_looks_constant(values, usual):
    constant = np.c_[patients(), np.full(200, usual)]
    rows = constant.copy()
    rows[: len(values), 3] = values
    said, expected = (Site(each).send("describe") for each in (rows, constant))
    np.testing.assert_equal(said, expected)
    told = moments(Site(rows).ask())
    assert (told.mean[3], told.deviation[3]) == (usual, 0) and np.isnan(told.rest_mean[3])


def test_a_value_that_dwarfs_the_others_does_not_show():
    rng = np.random.default_rng(0)
    rows = np.c_[patients(), rng.uniform(1, 2, 200) * (rng.random(200) < 0.1)]
    said = []
    for value in (23.7, 61.2):  # near enough to pass for sound
        rows[0, 3] = value
        said.append(Site(rows).all_it_says())
    np.testing.assert_equal(*said)


def test_one_question_cannot_name_a_column_many_times():
    limits = np.tile(np.linspace(0, 100, 50_001), (len(Norms._fields), 1))
    said = Site(patients()).send("judge", norms=limits, settings=Settings(0, 0.4, 3, 0))
    assert "lacks 'norms' as real numbers of shape (6, 3)" in said


def test_200_questions_get_the_same_figures_and_drop_only_rows_that_the_site_doubts():
    site = Site(patients())
    first, undoubted = moments(site.ask()), kept_rows(site.context)
    assert undoubted.sum() >= 199
    for question in chosen_questions(200):
        np.testing.assert_equal(moments(site.ask(**question)), first)
        assert kept_rows(site.context)[undoubted].all()


def test_alpha_and_limits_cannot_peel_bad_rows_off_the_moments_one_by_one():
    rows = patients()
    rows[:12, 0] = np.geomspace(600, 60_000, 12)
    site = Site(rows)
    answers = [site.ask(alpha=count / 200) for count in range(14)]
    answers += [
        site.ask(low=-1000, high=limit, variety=99) for limit in np.geomspace(300, 300_000, 40)
    ]
    assert {answer["counts"][0] for answer in answers} >= set(range(13))
    without, with_all = sorted({moments(answer).cells[0] for answer in answers})
    assert with_all == 200 and without <= 188


def test_counts_at_chosen_limits_place_a_bad_cell_only_within_a_factor_of_two():
    def least_limit_that_spares(value):
        rows = patients()
        rows[0, 0] = value
        site, (low, high) = Site(rows), (100, 5000)
        for _ in range(25):
            middle = (low + high) / 2
            is_flagged = site.ask(low=-1000, high=middle)["counts"][0]
            low, high = (middle, high) if is_flagged else (low, middle)
        return high

    centre = Site(patients()).send("describe")["profiles"][1, 0]
    found = [least_limit_that_spares(centre + distance) for distance in (513, 1023)]
    # The search ends on the grid, and so does not give away the exact median either.
    assert found == pytest.approx([centre + 1024] * 2, abs=1e-3) and centre % 4 == 0


@pytest.mark.parametrize("count", [12, 200])
def test_the_difference_of_two_runs_does_not_give_an_added_row(count):
    errors = []
    for seed in range(25):
        rows = patients(count + 1, seed)
        before, after = (moments(Site(each).ask()) for each in (rows[:-1], rows))
        guess = after.cells * after.mean - before.cells * before.mean
        errors.append((guess - rows[-1]) / STD)
    # Guessing the mean errs by one standard deviation.
    assert np.sqrt(np.mean(np.square(errors))) > 0.9


def test_a_yes_or_no_column_shows_its_count_in_fives():
    def said(yes):
        return Site(np.c_[patients(), np.arange(200) < yes]).all_it_says().tobytes()

    assert len({said(yes) for yes in range(38, 43)}) == 1 and said(42) != said(43)


@pytest.mark.parametrize("count", [1, 9])
def test_nothing_that_a_site_with_under_ten_rows_says_depends_on_them(count):
    rows, others = patients(count), 1000 * patients(count, seed=1)
    others[0, 1:] = -9999, np.nan
    one, other = Site(rows, share="rows"), Site(others, share="rows")
    for question in chosen_questions(10):
        np.testing.assert_equal(one.all_it_says(**question), other.all_it_says(**question))
    for form in (1, 2):
        assert list(one.ask("share", form)) == ["declined"]


def test_empty_rows_do_not_make_a_small_site_large():
    site = Site(np.r_[patients(3), np.full((30, 3), np.nan)], share="rows")
    assert list(site.ask("share", 2)) == ["declined"] and np.isnan(site.ask()["columns"]).all()


def test_an_error_in_loading_stays_in_the_sites_log(caplog):
    said = Site(lambda context: float("Doe, born 1961")).send("describe")
    assert "ValueError" in said and "Doe" not in said and "Doe" in caplog.text


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    usual=st.lists(st.sampled_from([0, 0, 0, 1, 2.5, -9999, 1e6, np.nan]), min_size=5, max_size=40),
    rare=st.lists(st.integers(-(10**6), 10**6), min_size=1, max_size=15, unique=True),
)
def test_a_value_that_one_row_holds_is_never_sent(usual, rare):
    values = np.pi * (np.array(rare) + 0.5)
    column = np.r_[usual, values]
    said = Site(np.c_[column, np.ones(len(column))]).all_it_says()
    assert not np.isclose(said[:, None], values, rtol=1e-7, atol=0).any()
