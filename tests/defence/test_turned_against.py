"""Ways in which a defence could be turned against a run, and the answer to each."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedrobust import Defence
from tests.defence.bowls import Bowls
from tests.defence.test_certified import spread


def true_ratio(model, replies, report, honest):
    """By brute force: the largest error in spreads, over all sets of `honest` replies."""

    def flat(layers):
        return np.concatenate([report.scales[key] * layers[key].ravel() for key in report.scales])

    rows, result = np.array([flat(replies[node]) for node in report.weights]), flat(model)
    sets = (rows[list(chosen)] for chosen in combinations(range(len(rows)), honest))
    rounding = 1e-13 * np.linalg.norm(result)
    return max(
        max(np.linalg.norm(result - each.mean(axis=0)) - rounding, 0) / max(spread(each), 1e-300)
        for each in sets
    )


MOVES = {
    "honest": lambda step, steps, rng: step,
    "reversed": lambda step, steps, rng: -step,
    "huge": lambda step, steps, rng: -20 * step,
    "one tiny layer": lambda step, steps, rng: step * np.repeat([-20, 1e-4], [8, 4]),
    "tiny": lambda step, steps, rng: 1e-3 * step,
    "idle": lambda step, steps, rng: 0 * step,
    "copy": lambda step, steps, rng: steps[-1],
    "noise": lambda step, steps, rng: rng.standard_normal(12),
    "first layer only": lambda step, steps, rng: step * np.repeat([1, 0], [8, 4]),
    "silent": lambda step, steps, rng: None,
}


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(4, 10), st.integers(0, 999), st.data())
def test_whatever_the_history_a_covered_round_is_certified_within_three_rho(nodes, seed, data):
    """Any node may misbehave in any phase, so that the records can be wholly misleading."""
    rng, defence, attackers = np.random.default_rng(seed), Defence(), -(-nodes // 5)
    flat, bottoms = rng.standard_normal(12), 3 + rng.standard_normal((nodes, 12))
    habit = st.dictionaries(st.integers(0, nodes - 1), st.sampled_from(list(MOVES)), max_size=4)

    def layers(values):
        return {"a.weight": values[:8], "a.bias": values[8:]}

    for habits in [
        each for each in data.draw(st.lists(habit, min_size=2, max_size=2)) for _ in "1234"
    ]:
        steps = 0.1 * (bottoms - flat) + 0.01 * rng.standard_normal(bottoms.shape)
        sent = [MOVES[habits.get(n, "honest")](steps[n], steps, rng) for n in range(nodes)]
        replies = {n: None if step is None else layers(flat + step) for n, step in enumerate(sent)}
        model = defence.aggregate(layers(flat), replies)
        report = defence.reports[len(defence.reports)]
        flat, usable = np.concatenate(list(model.values())), len(report.weights)
        if 2 * attackers < usable:
            honest, ratio = report.certificate.honest, report.certificate.ratio
            assert honest <= usable - attackers
            assert true_ratio(model, replies, report, honest) <= ratio * (1 + 1e-6)
            most = 3 * np.sqrt(attackers / (usable - 2 * attackers))
            assert ratio <= most or honest < usable - attackers
            assert true_ratio(model, replies, report, usable - attackers) <= most


def test_one_reply_sets_no_layers_unit_when_a_node_always_times_out():
    rng, defence = np.random.default_rng(0), Defence()
    model = {"w": rng.standard_normal(40), "b": rng.standard_normal(5)}
    best = {key: layer + rng.standard_normal(layer.shape) for key, layer in model.items()}
    for _ in range(30):
        replies = {6: None}
        for node in range(6):
            factors = {"w": -20, "b": 1e-4} if node == 0 else {"w": 1, "b": 1}
            replies[node] = {
                key: x + factors[key] * 0.1 * (best[key] - x + 0.2 * rng.standard_normal(x.shape))
                for key, x in model.items()
            }
        model = defence.aggregate(model, replies)
    assert np.abs(model["w"] - best["w"]).max() < 0.25
    assert [n for n, each in defence.node_summary().items() if each.verdict == "suspect"] == [0]


def walk(rounds, trained, **options):
    """Two of ten nodes lower one entry of a variance that the others train, or leave alone."""
    rng, defence = np.random.default_rng(0), Defence(**options)
    model = {"head.weight": rng.standard_normal(50), "bn.running_var": np.ones(16)}
    for _ in range(rounds):
        replies = {
            node: {
                "head.weight": model["head.weight"] + rng.standard_normal(50),
                "bn.running_var": model["bn.running_var"] * np.exp(trained * rng.normal(size=16))
                - 0.4 * np.eye(16)[3] * (node < 2),
            }
            for node in range(10)
        }
        model = defence.aggregate(model, replies)
    return model["bn.running_var"]


def test_a_layer_that_all_but_the_attackers_leave_alone_stays_as_it_is():
    np.testing.assert_array_equal(walk(30, trained=0), np.ones(16))
    assert walk(1, trained=0, vouched=[0])[3] < 1


def test_the_floor_of_a_variance_does_not_compound():
    assert walk(80, trained=1e-4, vouched=[0, 1])[3] > 0.2


def test_copiers_who_take_turns_make_nobody_suspect():
    run = Bowls(20)
    for number in range(24):
        run.play(lambda steps, copier=number % 4: {copier: steps[10]})
        assert run.suspects() == []
    assert run.findings()[10] == ("lockstep",)


def test_a_far_minority_does_not_make_the_others_twins():
    run = Bowls(4).play(lambda steps: {0: 1e3 * steps[0]}, 3)
    assert run.findings() == {0: ("huge-step",)}


def test_sites_that_stop_early_are_at_most_unusual_but_a_free_rider_is_suspect():
    run = Bowls(11)
    for number in range(20):
        resting = [10, *range(min(max(number - 3, 0), 7))]
        run.play(lambda steps, resting=resting: {node: 0 * steps[node] for node in resting})
        assert set(run.suspects()) <= {10}
        assert number != 3 or run.suspects() == [10]
    assert run.findings()[0] == ("stopped",)


@pytest.mark.parametrize("shared", [0, 1])
def test_a_site_that_alone_updates_some_rows_of_an_embedding_is_not_suspect(shared):
    rng, defence = np.random.default_rng(0), Defence()
    model = {"embedding.weight": rng.standard_normal((100, 16))}
    for _ in range(12):
        common, replies = rng.standard_normal((100, 16)), {}
        for node in range(8):
            rows = np.arange(100) >= 60 if node == 0 else np.arange(100) < 60
            rows |= shared * (np.arange(100) < 5) > 0
            step = 0.01 * (common + rng.standard_normal((100, 16))) * rows[:, None]
            replies[node] = {"embedding.weight": model["embedding.weight"] + step}
        model = defence.aggregate(model, replies)
    assert defence.node_summary()[0].verdict != "suspect"


@pytest.mark.parametrize(
    "options",
    [{"mode": "lenient"}, {"mode": "observe"}, {"backdoor_guard": True}, {"vouched": [0]}, {}],
    ids=str,
)
@pytest.mark.parametrize("nodes", [9, 40])
def test_the_certificate_is_true_of_what_was_applied(options, nodes):
    run = Bowls(nodes, skew=2, **options)
    for factor in (1, -3, 6, 6, 50):
        sent = {
            n: {"fc.weight": run.model["fc.weight"] + run.step(n) * (factor if n < 2 else 1)}
            for n in range(9)
        }
        run.model = run.defence.aggregate(run.model, sent, nodes=nodes)
        report = run.defence.reports[len(run.defence.reports)]
        certificate = report.certificate
        assert true_ratio(run.model, sent, report, certificate.honest) <= certificate.ratio < np.inf


@pytest.mark.parametrize("epsilon", [0.3, "auto"])
def test_six_colluders_of_twenty_cannot_move_a_frozen_layer(epsilon):
    rng, defence = np.random.default_rng(0), Defence(epsilon=epsilon)
    model = {"head": rng.standard_normal(50), "frozen": np.ones(16)}
    for _ in range(3):
        replies = {
            node: {"head": model["head"] + rng.standard_normal(50), "frozen": model["frozen"]}
            for node in range(20)
        }
        for node in range(6):
            replies[node]["frozen"] = model["frozen"] - 0.1
        model = defence.aggregate(model, replies)
    np.testing.assert_array_equal(model["frozen"], np.ones(16))


def test_one_site_of_five_that_is_held_back_raises_no_alarm():
    run = Bowls(5).play(lambda steps: {0: 50 * steps[0]}, 5)
    assert (run.report.epsilon, run.report.suggested_epsilon, run.notes()) == (0.2, None, [])


def test_the_ratio_counts_how_far_a_variance_was_lifted():
    def report_on(name):
        rng, defence = np.random.default_rng(0), Defence(vouched=[0, 1])
        model = {"fc.weight": rng.standard_normal(20), name: np.ones(4)}
        sent = {
            node: {key: x + 0.01 * rng.normal(size=x.shape) for key, x in model.items()}
            for node in range(7)
        }
        for node in (0, 1):
            sent[node][name] -= 4
        defence.aggregate(model, sent)
        return defence.reports[1]

    lifted, plain = report_on("bn.running_var"), report_on("bn.bias")
    assert (lifted.mended, plain.mended) == ({"bn.running_var": 4}, {})
    assert lifted.weights == plain.weights
    assert lifted.certificate.ratio > 1.1 * plain.certificate.ratio


def test_the_ratio_counts_how_far_a_step_was_shortened():
    run = Bowls(40, skew=0.1).play(rounds=2)
    sent = {n: {"fc.weight": run.model["fc.weight"] + 5 * run.step(n)} for n in range(7)}
    model, report = run.defence.aggregate(run.model, sent, nodes=40), run.defence.reports[3]
    assert any("shortened" in change for change in report.memory)
    assert (
        3 < true_ratio(model, sent, report, report.certificate.honest) <= report.certificate.ratio
    )


def test_at_most_half_of_the_replies_are_held_back_whatever_their_records_say():
    run = Bowls(10, skew=0.1)
    for group in ((0, 1, 2, 3), (4, 5, 6)):
        run.play(lambda steps, group=group: {node: 1e3 * steps[node] for node in group}, 3)
    assert run.suspects() == list(range(7))
    assert sum(weight > 0 for weight in run.play().report.weights.values()) >= 5
    assert not any("gave some weight back" in change for change in run.report.memory)


def test_once_all_attackers_are_held_back_the_others_count_equally():
    run = Bowls(10, skew=1)
    run.bottoms[9] += 2 * run.rng.standard_normal(run.first.shape)
    weights = run.play(lambda steps: {n: 1e3 * steps[n] for n in (0, 1)}).report.weights
    assert list(weights.values()) == pytest.approx([0, 0, *[1 / 8] * 8])
