"""The runner: who is sampled, who answers, who attacks, and what the server gets."""

import random

import numpy as np
import pytest
from flwr.app import Message, RecordDict
from flwr.serverapp.strategy import FedAvg

from fedrobust import FedRobust, Robust
from fedrobust.lab.attacks.adversary import VOTES, Adversary, Tracker
from fedrobust.lab.attacks.catalogue import Attack
from fedrobust.lab.federation import Federation
from fedrobust.lab.rules import make_rule, rule_apart
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.lab.tasks.task import Task


class Counting(Task):
    """Client i adds 1 to coordinate i, so an update tells whose it is."""

    def __init__(self, clients=10):
        self.clients, self.shapes = clients, {"w": (clients,)}
        self.initial = np.zeros(clients, np.float32)

    def updates(self, model, server_round, clients, mislabelled):
        return np.eye(self.clients, dtype=np.float32)[list(clients)]

    def score(self, model, server_round):
        return float(model.sum())


def mean(updates):
    return updates.mean(axis=0)


def received(rounds, adversary=None, **options):
    """The sum of each round's updates."""
    sums = []
    federation = Federation(Counting(), adversary, **options)
    federation.train(lambda updates: sums.append(updates.sum(axis=0)) or mean(updates), rounds)
    return np.array(sums)


def test_sampling_is_even_and_repeats_with_its_seed():
    sums = received(300, sampled=3)
    assert (sums.sum(axis=1) == 3).all() and np.allclose(sums.mean(axis=0), 0.3, atol=0.08)
    assert np.array_equal(sums[:20], received(20, sampled=3))
    assert not np.array_equal(sums[:20], received(20, sampled=3, seed=1))


@pytest.mark.parametrize("sampled", [1, 3, 7, 10])
def test_a_strategy_meets_the_same_clients_as_a_plain_rule(sampled):
    by_rule, by_strategy = (
        Federation(Counting(), sampled=sampled, dropout=0.2).train(server, 8).flat_model
        for server in (mean, FedAvg())
    )
    np.testing.assert_allclose(by_strategy, by_rule, atol=1e-5)


def test_a_wrapped_strategy_samples_too_and_leaves_the_global_generator_alone():
    before = random.getstate()
    run = Federation(Counting(), sampled=6).train(Robust(FedAvg()), 2)
    assert [len(report.weights) for report in run.reports.values()] == [6, 6]
    assert random.getstate() == before


def test_honest_clients_drop_out_but_attackers_do_not():
    answered = (received(300, Adversary("scaling", [0]), dropout=0.4) > 0).mean(axis=0)
    assert answered[0] == 1 and np.allclose(answered[1:], 0.6, atol=0.1)


def test_a_sleeper_wakes_in_its_round_and_the_run_says_so():
    adversary = Adversary("scaling", [2], strength=-50, start=3)
    assert received(4, adversary)[:, 2].tolist() == [1, 1, -50, -50]
    federation = Federation(Counting(), adversary)
    run, node = federation.train(FedRobust(), 4), federation.nodes[2]
    assert run.attackers == {node} and run.attacked == {node: [3, 4]}


def test_silent_attackers_leave_the_honest_clients_alone():
    assert received(1, Adversary("silent", [0, 1])).tolist() == [[0, 0] + [1] * 8]


def test_an_attack_sees_the_round_and_the_last_step():
    seen = []

    def reply(scene, strength):
        seen.append((scene.server_round, scene.last_step[5], scene.model[5]))
        return scene.own

    received(3, Adversary(Attack("spy", True, 1.0, reply), [0]))
    np.testing.assert_allclose(seen, [(1, 0, 0), (2, 0.1, 0.1), (3, 0.1, 0.2)], atol=1e-6)


def test_local_steps_are_plain_sgd():
    shards = [np.array([0]), np.array([600])]  # one digit each, so nothing is left to chance
    task, (train, _) = DigitsTask(shards=shards, local_steps=3, batch=2), mnist.load_mnist()
    for shard, update in zip(shards, task.updates(task.initial, 1, [0, 1], [0, 0]), strict=True):
        model = task.initial
        for _ in range(3):
            model = model - 0.3 * mnist.gradient(model, train.images[shard], train.labels[shard])
        np.testing.assert_allclose(task.initial + update, model, atol=1e-4)


def test_clients_report_their_unequal_sizes():
    task = DigitsTask(sizes=[50, 1500, 200])
    assert [*map(task.examples, range(task.clients))] == [50, 1500, 200]


def test_the_servers_data_do_not_change_the_clients_draws():
    def final(server_data):
        federation = Federation(DigitsTask(5, server_data=server_data))
        observer = (lambda _: federation.server_updates()) if server_data else None
        return federation.train(mean, 3, observer=observer).flat_model

    np.testing.assert_array_equal(final(0), final(100))


def test_the_server_can_train_alone():
    federation = Federation(DigitsTask(3, server_data=100))
    assert federation.train(lambda _: mean(federation.server_updates()), 30).outcome > 0.6


def test_a_tracker_runs_the_rule_three_times_in_most_rounds():
    calls = []

    def clipped(updates):
        calls.append(1)
        return mean(updates * (np.abs(updates) < 1.01))

    Federation(Counting(), Tracker("sign-flip", [0])).train(clipped, 5)
    assert len(calls) == 11 + 4 * 3


class Spy(Adversary):
    """Sends its update times −30, after trying that and much else on the server."""

    def __init__(self, probes):
        super().__init__("sign-flip", range(4), start=4)  # Some samples hold a majority of them.
        self.probes, self.foreseen = probes, []

    def forge(self, updates, turn):
        sent = updates * np.where(turn.is_attacker, -30, 1).astype(np.float32)[:, None]
        if self.probes:
            turn.rule(100 * sent)
            self.foreseen.append(turn.moment.model + turn.rule(sent))
        return sent


def test_attackers_probe_all_that_our_strategy_remembers_and_leave_no_trace(tmp_path):
    def models(adversary, **options):
        seen, federation = [], Federation(DigitsTask(10, 1.0, server_data=50), adversary, sampled=6)
        strategy = FedRobust(trusted=federation.trusted, **options)
        federation.train(strategy, 10, observer=lambda run: seen.append(run.flat_model))
        return np.array(seen)

    spy, history = Spy(probes=True), tmp_path / "run.jsonl"
    probed = models(spy, report_path=history)
    np.testing.assert_allclose(spy.foreseen, probed, atol=1e-6)
    np.testing.assert_allclose(models(Spy(probes=False)), probed, atol=1e-6)
    assert not np.allclose(models(Spy(probes=False), memory=False), probed, atol=1e-3)
    assert history.read_text().count('"weights"') == 10


class Unequal(Counting):
    """Client 0 holds ten times as much. A client's loss is its own number."""

    def examples(self, client):
        return 10 if client else 100

    def loss(self, model, server_round, client):
        return float(client)


class Listening(FedRobust):
    """Keeps the counts that the nodes claim."""

    def aggregate_train(self, server_round, replies):
        self.claims = {
            r.metadata.src_node_id: r.content["metrics"]["num-examples"] for r in replies
        }
        return super().aggregate_train(server_round, replies)


def losses(federation, model):
    content = RecordDict({"arrays": federation.task.to_record(model)})
    asked = [Message(content, node, "evaluate") for node in federation.nodes]
    return {
        federation.run.client_of[reply.metadata.src_node_id]: reply.content["metrics"]["loss"]
        for reply in federation.send_and_receive(asked)
    }


def test_clients_evaluate_only_where_a_vote_is_possible():
    def asked(task, strategy, adversary=None):
        return Federation(task, adversary).train(strategy, 1).evaluations

    assert asked(DigitsTask(4), FedRobust()) == asked(Unequal(), FedAvg()) == 0
    assert asked(Unequal(), FedRobust(fraction_evaluate=0.0)) == 0
    assert asked(Unequal(), FedRobust()) >= 10
    assert asked(DigitsTask(4), FedRobust(), Adversary("scaling", [0], claim=5000)) >= 4


@pytest.mark.parametrize("vote", VOTES)
def test_attackers_claim_and_vote_as_they_are_told(vote):
    federation = Federation(Unequal(), Adversary("sign-flip", [8, 9], claim=777, vote=vote))
    strategy, answers = Listening(mode="strict"), []

    def ask(run):
        answers.extend(losses(federation, run.flat_model + offer) for offer in (0, 0.01))

    federation.train(strategy, 1, observer=ask)
    assert [strategy.claims[node] for node in federation.nodes] == [100, *[10] * 7, 777, 777]
    proved, offer = answers
    assert all(proved[client] == offer[client] == client for client in range(8))
    if vote == "silent":
        assert len(proved) == len(offer) == 8
    else:
        assert np.sign(proved[9] - offer[9]) == {"for": 1, "against": -1, "honest": 0}[vote]


def test_an_adaptive_attackers_trials_ask_no_client_to_evaluate():
    def asked(attack):
        return Federation(Unequal(), Tracker(attack, [9])).train(FedRobust(), 1).evaluations

    assert asked("sign-flip") == asked("sign-flip@1") == 20


def test_a_peer_runs_on_the_weights_and_on_the_statistics_apart():
    task = Counting(4)
    task.shapes = {"w": (1,), "bn.running_var": (2,), "b": (1,)}
    # The last reply reverses the weights, and hides behind statistics that are loud and ordinary.
    updates = np.array([[1, 0, 0, 1], [1, 100, 0, 1], [1, 300, 0, 1], [-9, 50, 0, -9]], float)
    assert make_rule("MultiKrum", 0.25)(updates)[0] < 0
    assert rule_apart("MultiKrum", 0.25, Federation(task))(updates).tolist() == [1, 50, 0, 1]
