"""Verdicts of a live strategy, on runs whose honest nodes differ as real ones do."""

import numpy as np
import pytest

from fedrobust import Defence, FedRobust, SoSB, read_history
from fedrobust.reporting.conduct import summarize_nodes
from tests.flower.support import MESSAGES, Sent

NODES, WIDTH, ODD = range(2, 14), 1200, 2


class Training:
    """Honest steps mix a few shared directions, each node in its own way, and add noise."""

    def __init__(self, strategy=None, api=MESSAGES, sends_deltas=False):
        self.strategy, self.api = strategy or FedRobust(), api
        self.sends_deltas, self.rng = sends_deltas, np.random.default_rng(0)
        self.model, self.last_step = self.rng.standard_normal(WIDTH), np.zeros(WIDTH)
        self.mixes = {node: 1 + self.rng.standard_normal(4) for node in NODES}

    def noise(self, size=0.01):
        return size * self.rng.standard_normal(WIDTH)

    def layers(self, flat):
        matrix = flat[..., :-20].reshape(*flat.shape[:-1], 20, -1)
        return {"w": matrix.astype(np.float32), "running_mean": flat[..., -20:].astype(np.float32)}

    def run(self, change=lambda training, steps: {}, rounds=7, examples=None):
        """`change` gives the steps that replace some honest ones. Returns the suspects."""
        for number in range(1, rounds + 1):
            shared = np.array([self.noise() for _ in range(4)])
            steps = {node: mix @ shared + self.noise() for node, mix in self.mixes.items()}
            steps |= change(self, steps)
            start = 0 if self.sends_deltas else self.model
            replies = [
                Sent(
                    node,
                    self.layers(start + step),
                    {"num-examples": (examples or {}).get(node, 10)},
                )
                for node, step in steps.items()
            ]
            result, _ = self.api.train(self.strategy, replies, self.layers(self.model), number)
            self.last_step = np.concatenate([layer.ravel() for layer in result.values()]) - start
            self.model = self.model + self.last_step
        summaries = self.strategy.node_summary().items()
        return {node: each.evidence for node, each in summaries if each.verdict == "suspect"}


PATTERN = 0.02 * np.random.default_rng(5).choice([-1, 1], WIDTH)
ATTACKS = {
    "× the usual step in 7 of its last 7 rounds": lambda t, steps: {ODD: -50 * steps[ODD]},
    "returned the model unchanged": lambda t, steps: {ODD: np.zeros(WIDTH)},
    "as unrelated to the others' as noise": lambda t, steps: {ODD: t.noise(0.001)},
    "sent the server's last step back": lambda t, steps: {ODD: t.last_step + t.noise(0.0005)},
    "the same pattern of signs as before": lambda t, steps: {ODD: PATTERN},
    "the same pattern of signs": lambda t, steps: {ODD: np.sign(PATTERN) * np.abs(steps[ODD])},
}


@pytest.mark.parametrize("sends_deltas", [False, True], ids=["models", "deltas"])
@pytest.mark.parametrize("words", ATTACKS)
def test_each_plain_attacker_is_named_with_its_evidence(words, sends_deltas):
    suspects = Training(sends_deltas=sends_deltas).run(ATTACKS[words])
    assert list(suspects) == [ODD] and words in suspects[ODD]


def test_copies_are_a_finding_also_when_slightly_disturbed():
    def copy(training, steps):
        return {3: 1.001 * steps[2], 4: steps[2] + training.noise(1e-4), 5: steps[2]}

    training = Training()
    assert training.run(copy) == {}
    summaries = training.strategy.node_summary()
    assert sorted(n for n, each in summaries.items() if "lockstep" in each.findings) == [2, 3, 4, 5]
    assert "lockstep with 3 others" in summaries[2].evidence


def with_statistics(step, factor):
    return np.append(step[:-20], factor * step[-20:])


HONEST = {
    "plain": lambda t, steps: {},
    "a longer step": lambda t, steps: {ODD: 3 * steps[ODD]},
    "a far shorter step": lambda t, steps: {ODD: steps[ODD] / 100},
    "other BatchNorm statistics": lambda t, steps: {ODD: with_statistics(steps[ODD], 1000)},
    "two sites with one scanner": lambda t, steps: {
        node: np.append(steps[node][:-20], 50 + steps[node][-20:]) for node in (2, 3)
    },
    "secure aggregation": lambda t, steps: dict.fromkeys(steps, steps[ODD]),
    "noise for privacy": lambda t, steps: {node: steps[node] + t.noise(1) for node in steps},
    "a learning rate of zero": lambda t, steps: dict.fromkeys(steps, np.zeros(WIDTH)),
    "steady steps": lambda t, steps: {node: np.roll(PATTERN, node) for node in steps},
}


@pytest.mark.parametrize("case", HONEST)
def test_honest_variety_makes_no_suspect(case):
    assert Training().run(HONEST[case]) == {}


@pytest.mark.parametrize(("factor", "suspects"), [(15, []), (100, []), (1000, [ODD])])
def test_many_examples_explain_a_long_step_only_so_far(factor, suspects):
    def longer(_, steps):
        usual = np.median(np.linalg.norm(list(steps.values()), axis=1))
        return {ODD: factor * usual * steps[ODD] / np.linalg.norm(steps[ODD])}

    assert list(Training().run(longer, rounds=3, examples={ODD: 10**6})) == suspects


@pytest.mark.parametrize(("growth", "suspects"), [(1, []), (10, [ODD])])
def test_a_rare_site_may_keep_its_own_step_while_the_others_converge(growth, suspects):
    numbers, own = iter(range(12)), np.random.default_rng(3).standard_normal(WIDTH) / 40

    def converge(training, steps):
        number = next(numbers)
        rare = (own + training.noise()) * (growth if number > 6 else 1)
        return {node: step * 0.7**number for node, step in steps.items()} | {ODD: rare}

    training = Training()
    assert list(training.run(converge, rounds=12)) == suspects
    assert "× the usual step" in training.strategy.node_summary()[ODD].evidence


def test_honest_nodes_are_not_accused_when_attackers_are_most_of_a_round():
    numbers, attackers = iter(range(7)), NODES[:8]

    def outnumber(_, steps):
        return {node: 1e6 * steps[node] for node in attackers} if next(numbers) > 2 else {}

    assert Training(FedRobust(memory=False)).run(outnumber).keys() <= set(attackers)


def test_poison_inside_a_batch_does_not_accuse_its_client():
    def batches(training, steps):
        each = {
            node: np.array([step + training.noise() for _ in range(6)])
            for node, step in steps.items()
        }
        each[3][0] = each[4][0] = training.noise(100)
        return each | {ODD: 50 * each[ODD]}

    assert list(Training(FedRobust(SoSB(alpha=0.2))).run(batches)) == [ODD]


def test_a_history_file_gives_the_live_verdicts_whatever_was_kept(api, defend, tmp_path, logged):
    def attack(_, steps):
        return {2: 1e30 * steps[2], 3: 50 * steps[3], 4: np.full(WIDTH, np.nan)}

    strategy = defend(report_path=tmp_path / "run", vouched=[3], max_reports=1)
    assert sorted(Training(strategy, api).run(attack, rounds=4)) == [2, 4]
    assert summarize_nodes(read_history(tmp_path / "run").in_order()) == strategy.node_summary()
    assert sum("node 2 is now suspect: it sent " in line for line in logged) == 1


def test_directions_among_thousands_of_nodes():
    rng = np.random.default_rng(0)
    steps = (1 + rng.standard_normal((3000, 3))) @ rng.standard_normal((3, 400))
    steps += rng.standard_normal(steps.shape)
    steps[:500], steps[500:502] = steps[0], steps[500]
    steps[-100:] = rng.standard_normal((100, 400))
    defence = Defence()
    defence.aggregate({"w": np.full(400, 50.0)}, {n: {"w": 50 + v} for n, v in enumerate(steps)})
    seen = defence.reports[1].observations
    assert seen["lockstep"] == dict.fromkeys(range(500), 1) | {500: 2, 501: 2}
    unrelated = np.isin(np.arange(3000), list(seen["unrelated"]))
    assert unrelated[-100:].mean() > 0.95 and unrelated[:-100].mean() < 0.01


def test_noise_is_named_where_the_honest_steps_are_only_loosely_related():
    def loosely(training, steps):
        shared = np.array([training.noise() for _ in range(4)])
        steps = {n: mix / np.linalg.norm(mix) @ shared for n, mix in training.mixes.items()}
        return {node: step * (node != ODD) + training.noise(0.025) for node, step in steps.items()}

    assert list(Training().run(loosely, rounds=10)) == [ODD]
