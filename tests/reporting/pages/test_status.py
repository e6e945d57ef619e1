"""The top of the page: who is not contributing, its colour, and the advice."""

import random
from dataclasses import replace

import pytest

from fedrobust import Certificate, FedRobust, RoundReport, read_history
from fedrobust.reporting.history import History
from fedrobust.reporting.pages.history_page import history_page
from fedrobust.reporting.pages.status import status_section
from fedrobust.reporting.report import Vote, headline
from fedrobust.reporting.roster import Roster
from fedrobust.reporting.signs import SIGNS
from tests.flower.support import MESSAGES, crowd, small_model

ALERT = "fedrobust/not-contributing"
NAMES = {1001: "Lyon", 1002: "Oslo", 1003: "Bern", 1004: "Graz"}
LYON, *OTHERS = NAMES
HEALTHY = RoundReport(
    0,
    dict.fromkeys(NAMES, 0.25),
    certificate=Certificate(3, 0.1, 1.0, ratio=0.6),
    epsilon=0.2,
    names=NAMES,
    gains=dict(zip(NAMES, [-0.4, 0.9, 1.0, 1.3], strict=True)),
    node_metrics={"auc": {}, "train_loss": dict(zip(NAMES, [2.5, 0.4, 0.5, 0.3], strict=True))},
)
WITHOUT = {"weights": dict.fromkeys(OTHERS, 1 / 3)}
SHUT_OUT = {"weights": {LYON: 0.0} | WITHOUT["weights"], "distrusted": (LYON,)}


def run(since=1, **changes):
    """Twelve rounds, with these changes from round `since` on."""
    return [replace(HEALTHY, server_round=n, **changes if n >= since else {}) for n in range(1, 13)]


def seen(sign):
    return {"observations": {sign: {LYON: 1.0}}}


def history_of(reports):
    return History("FedRobust", "SoSA()", {report.server_round: report for report in reports})


class Top:
    def __init__(self, reports):
        box, _, *advice = status_section(history_of(reports), Roster(reports))
        self.tone, self.heading = box.get("class").split()[1], box[0].text
        self.rows = [[cell.text for cell in row] for row in box.iterfind(".//tbody/tr")]
        self.text, self.advice = " ".join(box.itertext()), [each.text for each in advice]


def test_it_is_green_if_every_node_contributes():
    top = Top(run())
    assert (top.tone, top.heading, top.rows) == ("good", "Every node is contributing", [])
    assert top.advice[0].startswith("Nothing")


def test_a_site_without_weight_is_shown_beside_the_others():
    top = Top(run(**SHUT_OUT))
    assert (top.tone, top.heading) == ("mixed", "1 of 4 nodes is not contributing")
    assert [row[:4] for row in top.rows] == [
        ["Lyon", "0%", "-0.40", "2.50"],
        ["The other 3", "33%", "0.90 to 1.30", "0.30 to 0.50"],
    ]
    (advice,) = top.advice
    assert advice.startswith("Lyon: ")
    assert advice.index("labels") < advice.index("inputs") < advice.index("Vouch")


@pytest.mark.parametrize(
    ("reports", "why"),
    [
        (run(since=10, **SHUT_OUT), "under half of its share of the weight in 3 of"),
        (run(**WITHOUT, silent=(LYON,)), "did not answer the last 12 times"),
        (run(**WITHOUT, rejected={LYON: "failed with error 3"}), "failed with error 3"),
        (run(since=12, **WITHOUT), "has not been asked since round 11"),
        (run(**WITHOUT, excluded=(LYON,)), "You have excluded it"),
        (run(**SHUT_OUT, vouched=(LYON,)), "You have vouched for it"),
    ],
)
def test_every_way_of_not_contributing_is_named(reports, why):
    top = Top(reports)
    assert (top.tone, top.heading) == ("mixed", "1 of 4 nodes is not contributing")
    assert top.rows[0][0] == "Lyon" and why in top.rows[0][-1]


def test_one_low_weight_is_no_absence():
    assert Top(run(since=12, **SHUT_OUT)).tone == "good"


def test_a_node_that_was_not_sampled_lately_is_not_gone():
    draw = random.Random(0).sample
    reports = [RoundReport(n, dict.fromkeys(draw(range(200), 20), 0.05)) for n in range(1, 41)]
    assert Top(reports).tone == "good" and Top(reports[:2]).tone == "good"


def test_a_round_that_kept_the_model_had_no_contributor():
    top = Top(run(since=12, weights={}, skipped="too few", certificate=None))
    assert (top.tone, top.heading, top.rows) == ("bad", "No node contributed to the last round", [])


def test_an_at_odds_site_has_its_labels_checked_first_even_if_it_has_weight():
    top = Top(run(**seen("at-odds"), mode="lenient"))
    assert top.tone == "bad" and top.heading.endswith("but the run needs attention")
    assert top.rows[0][:2] == ["Lyon", "25%"] and top.rows[0][-1].startswith("Unusual (at-odds)")
    assert top.advice[0].index("labels") < top.advice[0].lower().index("vouch")


def test_lockstep_accuses_nobody():
    top = Top(run(observations={"lockstep": {LYON: 1.0, OTHERS[0]: 1.0}}))
    (advice,) = top.advice
    assert top.tone == "mixed" and advice.startswith("Lyon, Oslo: ")


@pytest.mark.parametrize("sign", [name for name, sign in SIGNS.items() if sign.is_finding])
def test_every_finding_is_shown_and_gets_advice(sign):
    top = Top(run(**seen(sign)))
    assert top.tone != "good" and f"({sign})" in top.rows[0][-1]
    assert top.advice[0].startswith("Lyon: ")


def test_one_suspect_of_four_is_within_what_the_rounds_tolerate():
    assert "The suspects are" not in Top(run(**seen("unchanged"))).text
    two = {"unchanged": dict.fromkeys(OTHERS[:2], 1.0)}
    assert "suspects are 50% of the nodes" in Top(run(observations=two)).text


def test_observed_weights_are_not_passed_off_as_applied():
    top = Top(run(**SHUT_OUT, **seen("huge-step"), mode="observe"))
    assert top.heading == '1 of 4 nodes would not contribute under "strict"'
    assert "the model is FedAvg's" in top.text and "stays in the model" in top.advice[-1]


def test_the_page_says_who_voted_how_and_what_was_applied():
    won = Vote((LYON, *OTHERS[:2]), (OTHERS[2],), 3, "offer", (LYON,), 0.5)
    lost = replace(won, in_favour=(LYON,), against=tuple(OTHERS), applied="proved")
    reports = run(vote=won, suggested_epsilon=0.3, certificate=Certificate(3, 0.1, 1.0, ratio=77.0))
    reports[0] = replace(HEALTHY, server_round=1, vote=lost)
    top, page = Top(reports), history_page(history_of(reports))
    assert top.tone == "good" and "In 11 rounds the nodes voted" in top.text
    assert "at most 0.6×" in top.text and "applied after 11 of 12 votes" in page
    assert "For: Lyon. Against: Oslo, Bern, Graz." in page and "offer, 50% of the way" in page


def test_a_large_site_that_was_outvoted_gets_no_harmful_advice():
    lost = Vote((LYON,), tuple(OTHERS), 3, "proved", (LYON,), 1.0)
    advice = " ".join(Top(run(**SHUT_OUT, vote=lost, suggested_epsilon=0.3)).advice)
    assert "claims far more examples" in advice
    assert "epsilon" not in advice and "examples_cap" not in advice


def test_an_undefended_run_opens_by_saying_so_and_promises_nothing():
    reports = run(undefended="all replies are identical", certificate=Certificate(3, 0, 0, ratio=0))
    top, page = Top(reports), history_page(history_of(reports))
    assert (top.tone, top.heading) == ("bad", "Nothing is defended") and "identical" in top.text
    assert "at most" not in page and "Proven bound" not in page
    assert "fedrobust/ratio" in headline(HEALTHY).keys() - headline(reports[-1]).keys()


@pytest.mark.parametrize("trouble", ["none", "low-weight", "silent", "gone", "excluded"])
def test_the_alert_counts_the_nodes_that_the_page_lists(tmp_path, trouble):
    strategy, model = FedRobust(report_path=tmp_path / "run", max_reports=1), small_model()
    for number in range(1, 7):
        odd, *replies = crowd(model, 6, seed=number)
        is_late = number > 2
        if is_late and trouble == "low-weight":
            odd.layers["w"] = odd.layers["w"] + 0.03 * (-1) ** number
        if is_late and trouble == "excluded":
            strategy.excluded.add(odd.node)
        replies += [] if is_late and trouble in ("silent", "gone") else [odd]
        silent = [odd.node] * (trouble == "silent")
        count = MESSAGES.train(strategy, replies, model, number, silent)[1][ALERT]
        parts = Roster.of(read_history(tmp_path / "run")).parts()
        assert count == sum(part.absence is not None for part in parts.values())
    assert (count, parts[odd.node].absence or "none") == (trouble != "none", trouble)


def test_a_crowd_is_folded_and_counted():
    weights = dict.fromkeys(range(30), 0.0) | dict.fromkeys(range(30, 130), 0.01)
    riders = {"unchanged": dict.fromkeys(range(20), 1.0)}
    gains = {node: (node - 30) / 100 for node in range(30, 130)}
    report = RoundReport(0, weights, distrusted=tuple(range(30)), observations=riders, gains=gains)
    top = Top([replace(report, server_round=n) for n in (1, 2, 3)])
    assert "24 more. In all: 20 unchanged, 10 low-weight" in top.text and len(top.rows) == 31
    assert top.rows[6][:3] == ["The other 100", "1%", "0.10 to 0.89"]


def test_no_id_shows_where_there_is_a_name():
    page = history_page(history_of(run(**SHUT_OUT, **seen("huge-step"))))
    assert not [node for node in NAMES if str(node) in page]
    assert "train_loss, as each node reports it" in page and 'data-name="train_loss">2.50<' in page


def test_a_node_that_returns_under_a_new_id_is_one_node():
    names = dict.fromkeys([77], "Lyon") | {node: NAMES[node] for node in OTHERS}
    reports = run(since=7, weights=dict.fromkeys(names, 0.25), names=names, node_metrics={})
    page = history_page(history_of(reports))
    assert Top(reports).tone == "good" and "12 rounds, 4 nodes" in page
    assert page.count("rounds 1 to 12: about an equal share") == 4
