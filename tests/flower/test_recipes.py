"""Run the code in `docs/wrapping.md`, and the server's in `docs/privacy.md`."""

import numpy as np

from fedrobust.lab.grid import InProcessGrid
from tests.flower.support import MESSAGES, Sent, crowd, halving, record
from tests.manual import blocks, run_block

NODES, START = range(2, 12), {"w": np.zeros(20)}


def final(strategy, app, start, rounds, nodes=NODES):
    strategy.fraction_evaluate = 0
    return strategy.start(InProcessGrid(app, nodes, {}), start, rounds).arrays


def is_shown(output):
    return output in blocks("wrapping.md", "text")


def test_a_wrapped_optimiser_shows_its_options(capsys):
    run_block("wrapping.md", "Robust(FedAdam(")
    assert is_shown(capsys.readouterr().out)


def test_steps_are_summed_over_the_nodes(capsys):
    strategy, replies = run_block("wrapping.md", "CountingSteps")["strategy"], crowd(START, 4, 0)
    for reply, steps in zip(replies, [5, 8, 12, 16], strict=True):
        reply.metrics["steps"] = steps
    MESSAGES.train(strategy, replies, START)
    assert is_shown(output := capsys.readouterr().out) and "41" in output


def test_top_k_uploads_are_decoded(capsys):
    strategy = run_block("wrapping.md", "from_top_k")["strategy"]
    assert is_shown(capsys.readouterr().out)
    replies = [Sent(n, {"w.indices": np.array([n]), "w.values": np.ones(1)}) for n in (*NODES, 99)]
    model, _ = MESSAGES.train(strategy, replies, START)
    weights = strategy.reports[1].weights
    assert list(weights) == list(NODES) and "IndexError" in strategy.reports[1].rejected[99]
    np.testing.assert_allclose(model["w"], [weights.get(n, 0) for n in range(20)], atol=1e-9)


def test_batches_with_momentum_find_the_mean():
    names = run_block("wrapping.md", "momentum_mod(")
    model = final(names["strategy"], names["app"], record(START), 10)
    np.testing.assert_allclose(model["w"].numpy(), 1, atol=0.3)


def test_server_side_dp_around_an_observer_is_flowers_own(logged):
    names = run_block("privacy.md", "ServerSideFixedClipping")
    bare = type(names["strategy"])(MESSAGES.flower.FedAvg(), 0.1, 0.5, 10)
    models = []
    for strategy in (names["strategy"], bare):
        np.random.seed(0)  # noqa: NPY002
        models.append(MESSAGES.run(strategy, {"w": np.ones(20)}, NODES, halving, 3)["w"])
    np.testing.assert_allclose(*models, atol=1e-12)
    assert len(names["observer"].reports) == 3 and not any("privacy" in line for line in logged)
