"""Example counts and vouched nodes, through the strategies."""

import numpy as np
import pytest

from fedrobust import FedRobust, SoSA, SoSB, pack_batch
from tests.flower.support import MESSAGES, Sent

WIDTH = 60
MODEL = {"w": np.linspace(-50, 50, WIDTH)}
SIZES = np.array([150, 50, 50, 80, 100, 100, 200, 300, 600, 1500])


def noise(count, seed=0):
    """Rows of length about 1."""
    return np.random.default_rng(seed).standard_normal((count, WIDTH)) / WIDTH**0.5


def axis(index):
    return np.eye(WIDTH)[index]


def epochs(sizes=SIZES):
    """Steps in which progress adds up with a site's size, and noise with its square root."""
    local_steps = sizes[:, None] / 50
    return local_steps * axis(0) + np.sqrt(local_steps) * noise(len(sizes))


def play(strategy, steps, counts=None, api=MESSAGES, base=MODEL["w"]):
    """One round in which node 100 + i sends step i. Returns the weights and the report."""
    counts = [10] * len(steps) if counts is None else counts
    replies = [
        Sent(100 + row, {"w": base + step}, {"num-examples": int(count)})
        for row, (step, count) in enumerate(zip(steps, counts, strict=True))
    ]
    api.train(strategy, replies, MODEL)
    report = strategy.reports[1]
    by_node = {int(node): weight for node, weight in report.weights.items()}
    return np.array([by_node[reply.node] for reply in replies]), report


@pytest.mark.parametrize("base", [MODEL["w"], 0], ids=["models", "deltas"])
@pytest.mark.parametrize("sizes", [SIZES, np.array([50] * 9 + [1500])], ids=["graded", "one"])
def test_large_sites_are_not_taken_for_attackers(api, sizes, base):
    weights, report = play(api.ours.FedRobust(examples_cap=30), epochs(sizes), sizes, api, base)
    assert report.distrusted == () and report.suggested_epsilon is None
    assert np.abs(weights - sizes / sizes.sum()).sum() < 0.2


def test_with_no_attackers_allowed_the_weights_are_the_capped_shares():
    weights, _ = play(FedRobust(SoSA(0), examples_cap=4), epochs(), SIZES)
    capped = np.minimum(SIZES, 4 * 125)
    assert weights == pytest.approx(capped / capped.sum(), rel=1e-12)


def test_a_false_count_gains_what_the_cap_allows_and_no_more():
    def weights(claim):
        return play(FedRobust(examples_cap=3), axis(0) + noise(10), [claim] + [100] * 9)[0]

    assert weights(10**12) == pytest.approx(weights(300))
    assert weights(10**12)[0] == pytest.approx(3 / 12, rel=0.2)


@pytest.mark.parametrize("sent", [-10 * axis(0), 30 * axis(1), 2000 * axis(0)])
def test_a_false_count_does_not_excuse_a_far_step(sent):
    steps = np.vstack([sent, epochs()[1:]])
    assert play(FedRobust(examples_cap=10), steps, [10**9, *SIZES[1:]])[0][0] < 0.005


def test_size_excuses_no_length_where_all_take_equally_long_steps():
    steps = axis(0) + 0.3 * noise(10)
    steps[0] *= 8
    assert play(FedRobust(examples_cap=10), steps, [10**9, *SIZES[1:]])[0][0] < 0.005


def test_a_vouched_count_is_believed_beyond_the_cap():
    weights, _ = play(FedRobust(examples_cap=5, vouched=[109]), epochs(), SIZES)
    assert weights[9] >= 1500 / SIZES.sum()


def with_rare_site(first):
    """Seven steps: `first`, five ordinary ones, and a site that goes its own way."""
    steps = axis(0) + noise(7)
    steps[6] += 10 * axis(1)
    steps[0] += first
    return steps


def test_a_rare_site_is_heard_only_if_it_is_vouched_for(api, defend):
    steps = with_rare_site(30 * axis(2))
    assert play(defend(), steps, api=api)[0][6] < 0.02
    weights, report = play(defend(vouched=[106]), steps, api=api)
    assert weights[0] < 0.005 and 1 / 6 <= weights[6] < 1 / 5
    assert len(report.distrusted) == 1


def test_a_vouched_site_keeps_its_share_of_batches():
    batches = with_rare_site(0)[:, None] + noise(70, 1).reshape(7, 10, WIDTH)
    replies = [Sent(i, dict(pack_batch({"w": s} for s in b))) for i, b in enumerate(batches, 2)]
    strategy = FedRobust(SoSB(), vouched=[8])
    MESSAGES.train(strategy, replies, {"w": np.zeros(WIDTH)})
    assert strategy.reports[1].weights[8] >= 1 / 7


def test_vouching_for_one_site_excuses_no_other():
    assert play(FedRobust(vouched=[106]), with_rare_site(30 * axis(1)))[0][0] < 0.01


def test_the_ratio_stays_true_of_the_steered_weights():
    steps = with_rare_site(0)
    weights, report = play(FedRobust(vouched=[106]), steps)
    ordinary = steps[:5]
    spread = np.linalg.norm(ordinary - ordinary.mean(axis=0), 2) / 5**0.5
    error = np.linalg.norm(weights @ steps - ordinary.mean(axis=0))
    assert 1.15 * (2 / 3) ** 0.5 < error / spread <= report.certificate.ratio
