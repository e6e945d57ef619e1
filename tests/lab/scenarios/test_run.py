"""Whole scenarios in this process, through the real strategies."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from fedrobust import FedRobust
from fedrobust.lab.attacks.adversary import SILENT, Adversary
from fedrobust.lab.attacks.catalogue import ATTACKS, BACKDOORS, DATA_FAULTS
from fedrobust.lab.attacks.poisons import POISONS
from fedrobust.lab.attacks.scene import DISGUISES
from fedrobust.lab.federation import Federation
from fedrobust.lab.rules import AGGREGATORS, make_rule
from fedrobust.lab.scenarios.run import federation_options, run_in_process, run_on
from fedrobust.lab.scenarios.scenario import Scenario
from fedrobust.lab.scenarios.tasks import make_task

MEAN = Scenario(task="mean", rounds=2)
TASKS = ["mean", "mnist"]


def final_model(scenario, **changes):
    return run_in_process(replace(scenario, **changes)).flat_model


def error(**changes):
    return run_in_process(replace(MEAN, **changes)).outcome


@pytest.fixture
def seen(monkeypatch):
    """The replies that reach our strategy, by node."""
    replies, aggregate = {}, FedRobust.aggregate_train

    def spy(self, server_round, received):
        replies.update({reply.metadata.src_node_id: reply.content for reply in received})
        return aggregate(self, server_round, received)

    monkeypatch.setattr(FedRobust, "aggregate_train", spy)
    return replies


def first_replies(seen, **options):
    """Shape (clients, d), or (clients, n, d), in the clients' order."""
    run = run_in_process(Scenario(rounds=1, **options))
    return np.array([run.task.from_record(seen[node]["arrays"]) for node in run.client_of])


REFUSED = {*product(["mean"], BACKDOORS + DATA_FAULTS), *product(TASKS, ["lora-product"])}


@pytest.mark.parametrize(("task", "attack"), sorted(REFUSED))
def test_an_attack_that_does_not_fit_the_task_is_refused(task, attack):
    with pytest.raises(ValueError, match=f"task {task} has no"):
        run_in_process(Scenario(rounds=1, task=task, attack=attack))


@pytest.mark.parametrize("attack", [attack for attack in ATTACKS if attack != "lora-product"])
def test_every_attack_changes_the_attackers_replies_and_no_others(seen, attack):
    task = "mnist" if attack in ("label-flip", *BACKDOORS, *DATA_FAULTS) else "mean"
    calm, attacked = (first_replies(seen, task=task, attack=a) for a in ("none", attack))
    changed = ~np.isclose(calm, attacked, atol=1e-6).all(axis=1)
    # In the first round, a node that ignores the global model still holds it.
    exceptions = {"copy": [17, 18, 19], "take-turns": [17], "stale": [], "unloaded": []}
    exceptions["flip-sometimes"] = []  # which begins in the third round
    assert np.flatnonzero(changed).tolist() == exceptions.get(attack, [16, 17, 18, 19])


@pytest.mark.parametrize("disguise", DISGUISES)
def test_disguised_attackers_are_not_copies(seen, disguise):
    attackers = first_replies(seen, task="mean", attack="alie", disguise=disguise)[16:]
    assert np.allclose(attackers, attackers[0]) == (disguise == "none")


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("poison", POISONS)
def test_every_poison_replaces_its_share_of_the_victims_samples(seen, task, poison):
    options = {"task": task, "aggregator": "sos-b", "attack": "none", "poisoned": 0.5}
    calm, poisoned = (first_replies(seen, poison=p, **options) for p in ("none", poison))
    changed = ~np.isclose(calm, poisoned, atol=1e-6).all(axis=2)
    assert changed.mean(axis=1).tolist() == [0] * 8 + [0.1] * 8 + [0] * 4


@pytest.mark.parametrize("poison", POISONS)
def test_other_aggregators_get_the_means_of_the_same_poisoned_batches(seen, poison):
    batches = first_replies(seen, task="mean", poison=poison, aggregator="sos-b")
    means = first_replies(seen, task="mean", poison=poison, aggregator="sos-a")
    np.testing.assert_allclose(means, batches.mean(axis=1), atol=1e-4)


@pytest.mark.parametrize("task", TASKS)
def test_shifted_clients_differ_in_their_mean(task):
    made = make_task(Scenario(task=task, attack="none", momentum=0))
    rounds = (made.updates(made.initial, r, range(16), [0] * 16) for r in range(1, 51))
    means = sum(batches.mean(axis=1) for batches in rounds)
    distances = np.linalg.norm(means - means[8:].mean(axis=0), axis=1)
    assert distances[:8].mean() > 2 * distances[8:].mean()


def test_the_defence_cannot_tell_the_attackers_by_anything_but_their_numbers(seen):
    run = run_in_process(replace(MEAN, attack="scaling"))
    assert {tuple(content) for content in seen.values()} == {("arrays", "metrics")}
    assert len({str(content["metrics"]) for content in seen.values()}) == 1
    assert [run.client_of[node] for node in seen] != list(range(20))


@pytest.mark.parametrize(
    ("aggregator", "task"), [*product(AGGREGATORS, ["mean"]), ("sos-a", "mnist"), ("caf", "mnist")]
)
def test_the_rule_that_attackers_probe_is_the_strategy_that_runs(aggregator, task):
    trusted = 10 if aggregator == "fltrust" else 0
    scenario = Scenario(task=task, aggregator=aggregator, rounds=1, trusted=trusted)
    options, probed = federation_options(scenario), []
    options["adversary"].forge = lambda updates, turn: probed.append(turn.rule(updates)) or updates
    run = run_on(Federation(**options), scenario)
    np.testing.assert_allclose(run.flat_model - run.task.initial, probed[0], atol=1e-5)


@pytest.mark.parametrize("aggregator", ["sos-a", "sos-b", "multikrum"])
def test_adaptive_attacks_do_more_harm(aggregator):
    scenario = replace(MEAN, aggregator=aggregator, attack="ipm", rounds=1, alpha=0.0)
    options = federation_options(scenario)
    options["adversary"] = Adversary(SILENT, options["adversary"].attackers(1))
    honest = Federation(**options).train(make_rule("FedAvg", 0), 1).flat_model
    fixed, adaptive = (final_model(scenario, adaptive=each) - honest for each in (False, True))
    assert np.linalg.norm(adaptive) > np.linalg.norm(fixed)


def test_the_free_search_moves_a_rule_further_than_the_attacks_that_it_starts_from():
    task = make_task(MEAN)
    honest_mean = task.updates(task.initial, 1, range(16), [0] * 16).mean(axis=(0, 1))

    def shift(**attack):
        model = final_model(MEAN, aggregator="caf", rounds=1, **attack)
        return np.linalg.norm(model - honest_mean)

    starts = (shift(attack=name, adaptive=True) for name in ("hide-top", "alie"))
    assert shift(attack="free-search") > max(starts)


def test_adaptive_poison_does_more_harm():
    options = {"aggregator": "fedmedian", "attack": "none", "poison": "erase"}
    assert error(adaptive=True, **options) > 2 * error(**options)


def test_sos_b_removes_poison_that_is_in_every_batch():
    assert error(aggregator="sos-b", poison="gross") < 0.5 < 5 < error(poison="gross")


@pytest.mark.parametrize("trusted", [0, 40])
@pytest.mark.parametrize("aggregator", ["sos-a", "sos-b"])
def test_auto_withstands_more_attackers_than_the_default_allows(aggregator, trusted):
    options = {"aggregator": aggregator, "attack": "ipm", "attackers": 0.3}
    run = run_in_process(replace(MEAN, epsilon="auto", alpha="auto", trusted=trusted, **options))
    assert run.outcome < 0.6 < 10 < error(**options | {"aggregator": "fedavg"})
    for report in run.reports.values():
        assert report.epsilon > 0.25
        assert report.verified is (True if trusted else None)


@pytest.mark.parametrize("aggregator", ["sos-a", "sos-b"])
def test_a_fixed_epsilon_that_is_too_low_stops_far_attackers_but_not_hiding_ones(aggregator):
    scenario = replace(MEAN, aggregator=aggregator, attack="ipm", attackers=0.3, epsilon=0.05)
    scenario = replace(scenario, disguise="own")  # Exact copies would share one vote.
    far, hiding = (run_in_process(replace(scenario, adaptive=each)) for each in (False, True))
    assert all(report.epsilon >= 0.3 for report in far.reports.values())
    assert far.outcome < 0.35 < 0.5 < hiding.outcome


def test_trusted_samples_follow_the_clients_momentum():
    run = run_in_process(Scenario(rounds=12, epsilon="auto", trusted=20))
    assert all(report.verified for report in run.reports.values())


@pytest.mark.parametrize("vote", ["for", "against", "silent"])
def test_liars_votes_arrive_in_the_report_as_they_meant_them(vote):
    run = run_in_process(replace(MEAN, attack="sign-flip", claim=200, vote=vote))
    held = run.reports[1].vote
    assert set(held.large) == run.attackers and held.applied == "proved"
    assert run.attackers <= set(held.in_favour if vote == "for" else held.against)


def test_a_seed_repeats_and_another_differs():
    scenario = Scenario(rounds=3, attack="noise", poison="shift")
    np.testing.assert_array_equal(final_model(scenario), final_model(scenario))
    assert not np.allclose(final_model(scenario), final_model(scenario, seed=1))


def test_garbage_ends_flowers_strategies_but_not_ours():
    ours, theirs = (
        run_in_process(replace(MEAN, attack="garbage", poison="erase", aggregator=name))
        for name in ("sos-a", "fedavg")
    )
    assert theirs.crash.startswith("crashed in round 1")
    assert ours.crash is None and len(ours.reports[2].rejected) == 4
