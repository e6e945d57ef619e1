"""Gain and response tell a harmful node from a different one."""

import copy
import pickle

import numpy as np
import pytest

from fedrobust import Defence, SoSA
from tests.defence.bowls import Bowls, flipping


def test_the_gain_is_the_fall_of_a_nodes_own_loss():
    """With steps of one length and a quadratic loss, the trapezoid rule is nearly exact."""
    run = Bowls(5, noise=0, mode="observe")
    run.rates[:] = 0.01
    gaps = run.bottoms - run.first
    run.bottoms = run.first + gaps / np.linalg.norm(gaps, axis=(1, 2), keepdims=True)
    before = np.array([run.loss(node) for node in run.nodes])
    run.play(rounds=4)
    fall = before - [run.loss(node) for node in run.nodes]
    assert list(run.play().report.gains.values()) == pytest.approx(fall / np.median(fall), abs=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [1, 3])
@pytest.mark.parametrize(("nodes", "asked", "rounds"), [(5, 5, 25), (10, 10, 25), (30, 10, 45)])
def test_reversed_nodes_are_named_and_lose_their_weight(nodes, asked, rounds, factor, seed):
    attackers = range(nodes // 5)
    run = Bowls(nodes, skew=1, seed=seed).play(flipping(attackers, factor), rounds, asked)
    assert run.suspects() == list(attackers)
    assert all(run.findings()[node][0] == "reversed" for node in attackers)
    assert not any(run.report.weights.get(node) for node in attackers)
    assert run.error(range(nodes // 5, nodes)) < 0.2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("skew", "noise"), [(0, 0.1), (0.5, 0.02), (3, 0.001)])
def test_honest_nodes_are_never_suspect(skew, noise, seed):
    run = Bowls(6, skew=skew, noise=noise, seed=seed)
    assert not any(run.play().suspects() for _ in range(50))


@pytest.mark.parametrize(("skew", "noise"), [(0, 0.1), (1, 0.02)])
def test_attackers_who_cancel_a_node_do_not_get_it_accused(skew, noise):
    def cancel(steps):
        mean = np.mean([steps[node] for node in range(2, 10)], axis=0)
        return {node: mean - (steps[9] - mean) * (1 + node / 2) for node in (0, 1)}

    run = Bowls(skew=skew, noise=noise)
    assert not any(9 in run.play(cancel).suspects() for _ in range(40))


def test_a_sleeper_is_named_with_its_first_bad_round():
    run = Bowls(skew=1, noise=0.001)
    run.rates /= 5
    run.play(rounds=10).play(flipping([0]), 15)
    evidence = run.defence.node_summary()[0].evidence
    assert run.suspects() == [0] and "(first bad round: 11)" in evidence


def test_a_node_that_mends_its_ways_comes_back():
    run = Bowls(skew=1, noise=0.001)
    run.rates /= 5
    assert run.play(flipping([0]), 6).suspects() == [0]
    assert run.play(rounds=35).suspects() == [] and run.report.weights[0] > 0.05


def test_known_attackers_stay_out_when_they_come_as_a_majority():
    run = Bowls(30).play(flipping(range(6)), 6).play(flipping(range(6)), asked=range(10))
    assert not any(run.report.weights[node] for node in range(6))
    before = run.model["fc.weight"]
    assert "only suspect" in run.play(flipping(range(6)), asked=range(2)).report.skipped
    np.testing.assert_array_equal(run.model["fc.weight"], before)


def test_nodes_may_send_gradients_for_the_server_to_subtract():
    run, defence = Bowls(skew=1), Defence()
    for _ in range(8):
        sent = {n: {"fc.weight": run.step(n) * (1 if n == 0 else -1)} for n in run.nodes}
        gradient = defence.aggregate(run.model, sent)["fc.weight"]
        run.model = {"fc.weight": run.model["fc.weight"] - gradient}
    assert {n: s.findings for n, s in defence.node_summary().items() if s.findings} == {
        0: ("reversed",)
    }


def stale(run):
    return lambda steps: {0: run.first + run.step(0, run.first) - run.model["fc.weight"]}


def unloaded(run, own):
    def change(steps):
        own[:] += run.step(0, own)
        return {0: own - run.model["fc.weight"]}

    return change


def inverted(run):
    run.bottoms[0] = 2 * run.first - run.bottoms[0]
    return lambda steps: {}


def other_units(run):
    return lambda steps: {0: steps[0] + np.eye(6)[2] * run.rng.standard_normal((10, 1)) * 4}


FAULTS = {
    stale: ("ignores-model", "suspect", "check that it loads the weights"),
    inverted: ("at-odds", "unusual", "check its labels"),
    other_units: ("huge-step", "suspect", "mostly in 'fc.weight', input 2"),
}


@pytest.mark.parametrize("mode", ["strict", "lenient", "observe"])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_gets_its_finding_at_one_of_four_sites(fault, mode):
    run, (finding, verdict, words) = Bowls(4, mode=mode), FAULTS[fault]
    summary = run.play(fault(run), 10).defence.node_summary()[0]
    assert (summary.findings[0], summary.verdict) == (
        finding,
        verdict,
    ) and words in summary.evidence
    assert list(run.findings()) == [0]


RELATED = pytest.mark.xfail(
    strict=True, reason="it keeps most signs, and its own training drowns its slope: only huge-step"
)


@pytest.mark.parametrize(("kept", "fresh"), [(0, 3), pytest.param(1, 2, marks=RELATED)])
def test_a_site_that_trains_on_from_weights_of_its_own_is_found(kept, fresh):
    run = Bowls(4, width=600)
    run.rates /= 2
    own = kept * run.first + fresh * run.rng.standard_normal(run.first.shape)
    assert "ignores-model" in run.play(unloaded(run, own), 15).findings()[0]


def test_a_site_that_trains_a_new_network_in_each_round_is_found():
    def anew(steps):
        own = 3 * run.rng.standard_normal(run.first.shape)
        return {0: own + run.step(0, own) - run.model["fc.weight"]}

    run = Bowls(4)
    assert run.play(anew, 7).findings()[0][0] == "ignores-model" and run.suspects() == [0]


@pytest.mark.parametrize(
    ("skew", "examples", "suspects"), [(1, 1500, []), (0.1, 100, [0]), (0.1, 1500, [])]
)
def test_many_examples_explain_why_a_site_forgets_the_model(skew, examples, suspects):
    run = Bowls(6, skew=skew, mode="lenient", examples_cap=1)
    run.rates[0] = 0.95
    run.play(rounds=8, examples=dict.fromkeys(run.nodes, 100) | {0: examples})
    assert run.suspects() == suspects


@pytest.mark.parametrize(("examples", "mode"), [(100, "lenient"), (300, "strict")])
def test_a_site_that_trains_to_its_optimum_while_the_model_nears_it_is_not_stale(examples, mode):
    run = Bowls(6, skew=1, mode=mode, examples_cap=1)
    run.rates[0] = 0.95
    run.play(rounds=8, examples=dict.fromkeys(run.nodes, 100) | {0: examples})
    assert run.suspects() == []


@pytest.mark.parametrize(("key", "suspects"), [("first.weight", [0]), ("second.weight", [])])
def test_a_long_step_in_one_input_accuses_only_in_the_first_layer(key, suspects):
    rng, defence = np.random.default_rng(0), Defence()
    model = {name: rng.standard_normal((10, 6)) for name in ("first.weight", "second.weight")}
    for _ in range(4):
        replies = [
            {name: layer + 0.01 * rng.standard_normal(layer.shape) for name, layer in model.items()}
            for _ in range(6)
        ]
        replies[0][key][:, 2] += 0.18 * rng.choice([-1, 1], 10)  # five usual steps
        model = defence.aggregate(model, dict(enumerate(replies)))
    summaries = defence.node_summary()
    assert [node for node, each in summaries.items() if each.verdict == "suspect"] == suspects
    assert f"mostly in '{key}', input 2" in summaries[0].evidence


def test_a_rising_loss_of_its_own_puts_a_node_at_odds_where_noise_hides_the_gain():
    run = Bowls(4, noise=2)
    for number in range(10):
        losses = dict.fromkeys(run.nodes, 0.7 - 0.02 * number) | {0: 0.7 + 0.1 * number}
        run.play(metrics={node: {"loss": loss} for node, loss in losses.items()})
    assert run.findings() == {0: ("at-odds",)}
    assert run.defence.node_summary()[0].metrics == {"loss": pytest.approx(1.6)}


def test_a_vouched_node_is_still_watched():
    run = Bowls(4, vouched=[0], names={0: "Basel"})
    run.play(inverted(run), 12)
    assert run.report.weights[0] >= 0.25 - 1e-9 and run.findings()[0] == ("at-odds",)
    assert sum("'Basel' is vouched for, but has the finding at-odds" in n for n in run.notes()) == 1


def test_vouching_that_turns_the_others_gain_down_is_warned_of():
    run = Bowls(4)
    run.bottoms[0] = run.first + 4 * (run.first - run.bottoms[0])
    run.play(rounds=15).defence.vouched.add(0)
    assert not any("getting worse for the other" in note for note in run.notes())
    assert sum("getting worse for the other" in note for note in run.play(rounds=15).notes()) == 1


def test_a_site_that_trains_but_is_shut_out_is_mentioned_once_with_the_ways_out():
    run = Bowls(skew=0.1)
    run.bottoms[0] += 1.5 * run.rng.standard_normal(run.first.shape)
    (note,) = [note for note in run.play(rounds=20).notes() if "node 0 trains" in note]
    assert "vouched" in note and 'mode="lenient"' in note and run.suspects() == []


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_copy_goes_on_as_the_original_does(clone):
    run, twin = (Bowls(30).play(flipping(range(6)), 8, 10) for _ in range(2))
    twin.defence = clone(twin.defence)
    assert twin.play(flipping(range(6)), 8, 10).report == run.play(flipping(range(6)), 8, 10).report


def test_the_state_does_not_grow_with_the_rounds():
    run = Bowls(30, max_reports=2).play(rounds=20, asked=10)
    before = len(pickle.dumps(run.defence))
    assert len(pickle.dumps(run.play(rounds=40, asked=10).defence)) < 1.2 * before


@pytest.mark.parametrize("seed", range(3))
def test_a_stale_site_is_found_where_noise_outweighs_the_models_move(seed):
    run = Bowls(noise=0.3, width=1800, seed=seed)
    assert run.play(stale(run), 12).findings()[0][0] == "ignores-model"
    assert run.suspects() == [0]


@pytest.mark.parametrize("skew", [0.1, 1])
@pytest.mark.parametrize("sound", [3, 12])
def test_a_site_that_goes_stale_in_mid_run_is_named_within_eight_rounds(sound, skew):
    run = Bowls(5, skew=skew, noise=0.002)
    run.rates /= 3
    run.first = run.play(rounds=sound).model["fc.weight"]
    assert run.play(stale(run), 8).findings()[0][0] == "ignores-model" and run.suspects() == [0]


def test_a_step_that_is_scaled_up_is_not_taken_for_a_stale_checkpoint():
    run = Bowls(skew=2).play(lambda steps: {0: 50 * steps[0]}, 12)
    assert run.findings() == {0: ("huge-step",)}


@pytest.mark.xfail(strict=True, reason="their changing strength passes for a slow site's slope")
@pytest.mark.parametrize("seed", range(3))
def test_a_reversed_mean_is_named_although_its_strength_keeps_changing(seed):
    run = Bowls(skew=2, seed=seed)

    def ipm(steps):
        honest = np.array([steps[node] for node in range(2, 10)])
        mean, strength = honest.mean(axis=0), run.rng.uniform(0.3, 3)
        blends = run.rng.standard_normal((2, 8)) / 6
        return dict(enumerate(np.tensordot(blends, honest - mean, 1) - strength * mean))

    assert run.play(ipm, 12).suspects() == [0, 1]


@pytest.mark.parametrize("seed", range(3))
def test_six_reversed_nodes_of_sixteen_cannot_hide_among_each_other_or_behind_momentum(seed):
    run = Bowls(16, skew=2, seed=seed, aggregator=SoSA(6 / 16))
    momenta = np.zeros_like(run.bottoms)

    def with_momentum(steps):
        momenta[:] = 0.9 * momenta + 0.1 * np.array(list(steps.values()))
        return {node: momenta[node] * (-1 if node < 6 else 1) for node in run.nodes}

    assert run.play(with_momentum, 15).suspects() == list(range(6))
