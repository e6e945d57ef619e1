"""The remembered size of a reply holds a hostile majority, and follows an honest change."""

import numpy as np
import pytest

from fedrobust import FedRobust, SoSA
from tests.defence.bowls import Bowls
from tests.defence.scripted import FIRST, Scripted
from tests.flower.support import MESSAGES

ATTACKERS = range(6)


def ambush(factor, honest=range(6, 10)):
    return dict.fromkeys(ATTACKERS, factor) | dict.fromkeys(honest, 1)


def federation(**options):
    return Scripted(MESSAGES, FedRobust(), **options)


def test_a_far_majority_is_kept_out_and_the_report_and_log_say_so(api, defend, logged):
    run = Scripted(api, defend())
    run.warm_up()
    assert not any(report.memory for report in run.strategy.reports.values())
    assert run.play(ambush(-50)) == pytest.approx(1, abs=0.3)
    assert run.weight_of(ATTACKERS) == 0 and "far longer" in run.report.memory[0]
    assert any(run.report.memory[0] in line for line in logged)


@pytest.mark.parametrize("options", [{"memory": False}, {"aggregator": SoSA(epsilon=0)}])
def test_without_memory_the_same_round_is_lost(options):
    run = Scripted(MESSAGES, FedRobust(**options))
    run.warm_up()
    assert run.play(ambush(-50)) < -20 and not run.report.memory


@pytest.mark.parametrize("sends", ["models", "deltas", "statistics"])
@pytest.mark.parametrize("factor", [-50, 1e30])
def test_it_holds_whatever_the_clients_send(sends, factor):
    run = federation(sends=sends)
    run.warm_up(6)
    assert not any(report.memory for report in run.strategy.reports.values())
    assert run.play(ambush(factor)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("sends", ["models", "deltas"])
def test_a_model_that_starts_at_zero_is_not_held_back(sends):
    run = federation(sends=sends)
    run.model = {key: 0 * layer for key, layer in run.model.items()}
    run.warm_up(8)
    assert not any(report.memory for report in run.strategy.reports.values())


def test_a_loud_layer_does_not_hide_an_attack_on_a_quiet_one():
    def attack(node, layers):
        if node in ATTACKERS:
            layers["b.weight"] -= 50 * run.steps["b.weight"]

    run = federation(units=(1e6, 1))
    run.warm_up()
    assert run.play(ambush(1), attack) == pytest.approx(1, abs=0.3)


def test_a_frozen_layer_is_guarded_too():
    def attack(node, layers):
        if node in ATTACKERS:
            layers["frozen.weight"] = -layers["frozen.weight"]

    frozen = np.linspace(-1, 1, 30)
    run = federation(extra={"frozen.weight": frozen})
    run.warm_up()
    run.play(ambush(1), attack)
    np.testing.assert_allclose(run.model["frozen.weight"], frozen)


def test_a_layer_that_few_nodes_train_is_not_held_back():
    def train(node, layers):
        step = 0.01 * run.rng.standard_normal(30) * (node % 3 == 0)
        layers["expert.weight"] = layers["expert.weight"] * (1 - 1e-5) + step

    run = federation(extra={"expert.weight": np.linspace(-1, 1, 30)})
    for _ in range(8):
        run.play(dict.fromkeys(run.sample(), 1), train)
        assert not run.report.memory


@pytest.mark.parametrize("sends", ["models", "deltas"])
def test_a_round_of_attackers_only_moves_the_model_one_usual_step(sends):
    run = federation(sends=sends)
    run.warm_up(count=2)
    assert -1.5 < run.play({0: -1e6, 1: -1e6}) < 0
    assert "shortened the updates" in run.report.memory[-1]


@pytest.mark.parametrize("sends", ["models", "deltas"])
@pytest.mark.parametrize("factor", [-50, -10])
def test_a_first_round_is_measured_by_its_smaller_replies(sends, factor):
    run = federation(sends=sends)
    run.model = {key: 100 * layer for key, layer in run.model.items()}
    assert run.play(ambush(factor)) == pytest.approx(1, abs=0.3)
    assert run.play(ambush(1)) == pytest.approx(1, abs=0.3) and not run.report.memory


@pytest.mark.parametrize("factor", [-100, -1e4])
def test_a_first_majority_as_far_from_the_model_as_from_zero_is_kept_out(factor):
    assert federation().play(ambush(factor)) == pytest.approx(1, abs=0.3)


def test_layers_that_are_trained_in_turn_are_not_held_back():
    def train(node, layers):
        if run.round % 2:
            step = 0.01 * (1 + run.rng.standard_normal(30))
            layers.update(run.model | {"lora.weight": run.model["lora.weight"] + step})

    run = federation(extra={"lora.weight": np.zeros(30)})
    for _ in range(10):
        run.play(dict.fromkeys(run.sample(), 1), train)
        assert not run.report.memory


@pytest.mark.parametrize(("sampled", "nodes"), [(10, 20), (10, 100), (5, 100), (2, 100)])
@pytest.mark.parametrize("factor", [4, 100])
def test_a_jump_that_all_nodes_make_is_followed_once_most_recent_nodes_have_made_it(
    sampled, nodes, factor
):
    run = federation(nodes=nodes)
    run.warm_up(6, sampled)
    steps = [run.play(dict.fromkeys(run.sample(sampled), factor)) for _ in range(9)]
    assert steps[-3:] == pytest.approx([factor] * 3, rel=0.3) and not run.report.memory


def test_attackers_who_stay_behind_cannot_hold_back_a_jump():
    run = federation(nodes=100)
    run.warm_up()
    for start in range(20, 50, 10):
        step = run.play(dict.fromkeys(range(start, start + 8), 30) | {start - 20: 1, start - 19: 1})
    assert step == pytest.approx(30, rel=0.3)


def test_the_same_attackers_cannot_fake_a_jump_by_coming_again():
    run = federation()
    run.warm_up()
    for _ in range(12):
        assert run.play(ambush(-50)) == pytest.approx(1, abs=0.3)


def test_attackers_cannot_inflate_the_limit_slowly():
    run = federation()
    run.warm_up()
    for power in range(25):  # the majority of every round, but 6 of the 30 nodes
        honest = (6 + run.rng.choice(24, 4, replace=False)).tolist()
        assert run.play(ambush(1.2**power, honest)) < 4.5
    assert run.weight_of(ATTACKERS) == 0


def test_a_round_that_hears_every_node_is_left_alone():
    run = federation(nodes=10)
    run.warm_up()
    assert run.play(dict.fromkeys(range(10), 50)) == pytest.approx(50, rel=0.2)
    assert not run.report.memory


def test_a_new_run_forgets_the_sizes_even_if_the_reports_were_emptied():
    run = federation()
    run.warm_up()
    run.strategy.reports.clear()
    run.round = 0
    assert run.play(dict.fromkeys(range(10), 20)) == pytest.approx(20, rel=0.2)


def test_a_vouched_node_is_never_held_back():
    run = Scripted(MESSAGES, FedRobust(vouched=[FIRST]))
    run.warm_up()
    run.play(ambush(20))
    assert run.weight_of([0]) >= 0.0999 and run.weight_of(ATTACKERS[1:]) == 0


def test_an_attacker_cannot_use_the_round_in_which_a_jump_is_followed():
    run = federation(nodes=100)
    run.warm_up(6, 2)
    run.play({0: 10, 1: 10})
    run.play({2: 10, 3: 10})
    assert 0 < run.play({4: 10, 5: -1e6}) < 13


def test_tiny_steps_in_the_first_rounds_do_not_lock_the_honest_out():
    run = federation()
    for node in range(4, 20):
        run.play({node % 4: 1e-3, node: 1})
    steps = [run.play({node: 1, node + 1: 1}) for _ in range(3) for node in range(4, 10, 2)]
    assert steps[-1] == pytest.approx(1, abs=0.3)


def test_a_first_round_of_near_zeros_does_not_wipe_the_model():
    def wipe(node, layers):
        if node in ATTACKERS:
            layers.update({key: 1e-6 * layer for key, layer in layers.items()})

    run = federation()
    assert run.play(ambush(1), wipe) is None and "models or deltas" in run.report.skipped


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [0.0, 1e-320, 1e160, -1.7e308, np.nan])
@pytest.mark.parametrize("honest", [0, 4])
def test_no_value_gets_a_majority_past_the_limit(value, honest):
    def attack(node, layers):
        if node in ATTACKERS:
            layers.update({key: np.full_like(layer, value) for key, layer in layers.items()})

    run = federation()
    run.warm_up(2)
    before = run.model["a.weight"]
    run.play(ambush(1, range(6, 6 + honest)), attack)
    assert np.abs(run.model["a.weight"] - before).max() < 0.1
    assert run.play(dict.fromkeys(range(10, 20), 1)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(("long", "is_shortened"), [(2, False), (3, True)])
def test_long_steps_are_shortened_only_if_they_outnumber_what_the_filter_allows(long, is_shortened):
    run = Bowls(100, skew=3, width=600).play(rounds=3, asked=10)
    run.play(lambda steps: {node: 1.8 * steps[node] for node in range(long)}, asked=range(10))
    assert (run.report.certificate.shortened > 0) == is_shortened
