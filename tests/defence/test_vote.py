"""The nodes decide whether a large site gets the weight that it claims."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedrobust import Defence
from tests.defence.test_turned_against import true_ratio

WIDTH = 40


class Sites:
    """Sites that descend one bowl. A site takes a local step for each 200 of its examples."""

    def __init__(self, examples=(2000, 200, 200, 200, 200), seed=0, **options):
        self.examples, self.defence = dict(enumerate(examples)), Defence(**options)
        self.rng, self.asked = np.random.default_rng(seed), []
        self.model = {"w": 9 + self.rng.standard_normal(WIDTH), "frozen": np.ones(3)}
        self.bottom = self.model["w"] + self.rng.standard_normal(WIDTH)

    def loss(self, model):
        return float(np.mean((model["w"] - self.bottom) ** 2))

    def honestly(self, model):
        return dict.fromkeys(self.examples, self.loss(model))

    def play(self, answer=None, change=lambda node, step: step, rounds=1):
        def evaluate(model):
            self.asked.append(model)
            return (answer or self.honestly)(model)

        for _ in range(rounds):
            self.before, self.replies = self.model, {}
            for node, count in self.examples.items():
                step = (1 - 0.99 ** min(count / 200, 15)) * (self.bottom - self.model["w"])
                step = change(node, step + 0.003 * self.rng.standard_normal(WIDTH))
                layers = step if isinstance(step, dict) else {"w": self.model["w"] + step}
                self.replies[node] = self.model | layers
            self.model = self.defence.aggregate(
                self.model, self.replies, examples=self.examples, evaluate=evaluate
            )
        return self

    @property
    def report(self):
        return self.defence.reports[len(self.defence.reports)]

    def fedavg(self):
        rows = [reply["w"] for reply in self.replies.values()]
        return np.average(rows, axis=0, weights=list(self.examples.values()))


def test_an_honest_large_site_gets_fedavgs_weight_and_no_blame():
    run = Sites().play(rounds=6)
    vote, summary = run.report.vote, run.defence.node_summary()
    assert (vote.applied, vote.large, vote.needed, vote.against) == ("offer", (0,), 3, ())
    assert run.report.weights[0] == pytest.approx(2000 / 2800, abs=0.05)
    assert np.linalg.norm(run.model["w"] - run.fedavg()) < 0.1 * np.linalg.norm(
        run.before["w"] - run.fedavg()
    )
    assert {each.verdict for each in summary.values()} == {"ok"}
    assert not (run.report.memory or run.report.notes or run.report.distrusted)
    assert true_ratio(run.model, run.replies, run.report, 4) <= run.report.certificate.ratio


def test_with_equal_sites_nobody_is_asked_and_the_result_is_stricts():
    run, strict = (Sites([200, 220, 250, 190], mode=m).play(rounds=3) for m in ("vote", "strict"))
    assert not run.asked and run.report.vote is None and not run.report.notes
    np.testing.assert_equal(run.model, strict.model)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(3, 11), st.data())
def test_an_offer_needs_half_of_the_honest_nodes_whatever_the_liars_say(nodes, data):
    liars = -(-nodes // 5)
    wishes = data.draw(st.lists(st.booleans(), min_size=nodes, max_size=nodes))
    run = Sites([2000] + [200] * (nodes - 1))
    run.play(lambda model: {n: (-1) ** wish * len(run.asked) for n, wish in enumerate(wishes)})
    fewest_honest = max(sum(wishes) - liars, 0)
    assert (run.report.vote.applied == "offer") == (2 * fewest_honest >= nodes - liars)
    assert run.report.vote.in_favour == tuple(np.flatnonzero(wishes))


@pytest.mark.parametrize(
    "bad", [None, np.nan, -np.inf, "0", [0.0], -(10**400), "missing"], ids=type
)
def test_an_answer_that_is_no_finite_loss_is_a_vote_against(bad):
    def answer(model):
        others = {} if bad == "missing" else dict.fromkeys((0, 1, 2), bad)
        honest = run.honestly(model)
        return honest if len(run.asked) == 1 else {3: honest[3], 4: honest[4]} | others

    run = Sites()
    assert run.play(answer).report.vote.against == (0, 1, 2)
    np.testing.assert_equal(run.model, Sites(mode="strict").play().model)


def test_a_harmful_claim_loses_and_is_tried_ever_less_often():
    def harmful(node, step):
        return step if node else rng.permutation(step) - step

    rng, run = np.random.default_rng(0), Sites()
    votes = [run.play(change=harmful).report.vote for _ in range(30)]
    assert {vote.applied for vote in votes if vote} == {"proved"}
    assert len(run.asked) <= 2 * 8 and run.report.weights[0] < 0.01


def test_a_site_that_lost_votes_can_still_win_its_weight():
    run = Sites()
    run.play(lambda model: dict.fromkeys(run.examples, 1.0), rounds=8).play(rounds=14)
    assert run.report.weights[0] > 0.6


def test_an_attacker_with_an_ordinary_claim_gains_nothing_from_the_offer():
    run = Sites([2000, *[200] * 9]).play(change=lambda node, step: -6 * step if node == 1 else step)
    assert run.report.vote.applied == "offer" and run.report.weights[1] < 0.005


@pytest.mark.parametrize("factor", [30, 300, 1e30])
def test_no_vote_moves_the_model_over_eight_usual_steps(factor):
    def always_for(model):
        return dict.fromkeys(run.examples, -len(run.asked))

    run = Sites([10**9, *[200] * 4])
    run.play(always_for, lambda node, step: step if node else factor / 14 * step)
    usual = np.median([np.linalg.norm(r["w"] - run.before["w"]) for r in run.replies.values()])
    assert np.linalg.norm(run.model["w"] - run.before["w"]) < 9.1 * usual


def test_a_useful_update_cannot_smuggle_in_a_change_to_a_frozen_layer():
    def smuggle(node, step):
        return step if node else {"w": run.model["w"] + step, "frozen": np.full(3, 1.05)}

    run = Sites()
    assert run.play(change=smuggle).report.vote.applied == "offer"
    np.testing.assert_array_equal(run.model["frozen"], np.ones(3))


@pytest.mark.parametrize(
    ("options", "why"), [({"backdoor_guard": True}, "backdoor_guard"), ({"mode": "strict"}, "mode")]
)
def test_without_a_vote_the_log_says_once_who_holds_what(options, why, logged):
    run = Sites([3000, 2900, 200, 200, 200], **options).play(rounds=5)
    (line,) = [line for line in logged if "claims" in line]
    assert "node 0 claims 46% of the round's examples, but gets 0%" in line and why in line
    assert not run.asked and not any("epsilon" in line for line in logged)


def test_the_way_out_that_the_log_names_gives_the_site_its_weight():
    run = Sites(mode="strict", vouched=[0], examples_cap=1).play()
    assert run.report.weights[0] >= 2000 / 2800 - 1e-9 and not run.report.notes


def test_a_copy_votes_as_the_original_does():
    run, twin = (Sites().play(lambda model: {0: 1.0}, rounds=4) for _ in range(2))
    twin.defence = pickle.loads(pickle.dumps(twin.defence))
    assert [run.play().report for _ in range(6)] == [twin.play().report for _ in range(6)]
