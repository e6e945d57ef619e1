"""Rounds in which so few nodes answer that the attackers may be most of them."""

import numpy as np
import pytest

from tests.flower.support import Sent, halving

NODES = range(2, 22)
MODEL = {"w": np.ones(12), "running_var": np.ones(8)}


def play(api, strategy, replies, model, number, nodes=NODES):
    """The model after a round in which all other nodes time out."""
    silent = set(nodes).difference(each.node for each in replies)
    return api.train(strategy, replies, model, number, silent)[0] or model


def everyone(model):
    return [halving(node, model) for node in NODES]


@pytest.mark.parametrize("how", ["fail", "time out"])
def test_two_attackers_among_three_answers_do_not_set_the_first_model(api, defend, how):
    attackers = [Sent(node, MODEL | {"w": np.full(12, 1e6)}) for node in (2, 3)]
    failed = [Sent(node, error="no GPU") for node in NODES[3:] if how == "fail"]
    strategy = defend()
    assert play(api, strategy, [*attackers, halving(4, MODEL), *failed], MODEL, 1) is MODEL
    report = strategy.reports[1]
    assert "only 3 of 20 nodes have been heard" in report.skipped and report.certificate is None

    model = play(api, strategy, [*attackers, *everyone(MODEL)[2:]], MODEL, 2)
    np.testing.assert_allclose(model["w"], 0.5, atol=0.01)


def reshaping(nodes):
    return [Sent(node, MODEL | {"w": np.ones(13)}) for node in nodes]


def test_attackers_who_silence_the_others_do_not_change_the_layout(api):
    strategy = api.ours.FedRobust()
    model = play(api, strategy, everyone(MODEL), MODEL, 1)
    assert play(api, strategy, reshaping(NODES[:6]), model, 2) is model
    assert "kept the model's layout" in strategy.reports[2].memory[0]


def test_a_small_sample_that_agrees_changes_the_layout_only_with_five_nodes(api, monkeypatch):
    def sampled(nodes, number):
        monkeypatch.setattr("random.sample", lambda ids, _: [n for n in ids if int(n) in nodes])
        return play(api, strategy, reshaping(nodes), model, number)

    strategy = api.ours.FedRobust()
    model = play(api, strategy, everyone(MODEL), MODEL, 1)
    for number in (2, 3):
        assert sampled(NODES[:4], number) is model
    assert sampled(NODES[1:5], 4)["w"].shape == (13,)


@pytest.mark.parametrize("honest", [1, 2, 3, 5])
@pytest.mark.parametrize("nodes", [10, 20])
def test_a_variance_whose_square_overflows_does_not_end_the_run(api, nodes, honest):
    def answers(model, count):
        replies = everyone(model)[:count]
        for reply in replies[:2]:
            reply.layers["running_var"] = np.full(8, 1e200)
        return replies

    strategy, model = api.ours.FedRobust(), MODEL
    for number, count in enumerate([2 + honest, nodes, nodes], start=1):
        model = play(api, strategy, answers(model, count), model, number, NODES[:nodes])
    for key in MODEL:  # halved twice or thrice
        assert ((model[key] > 0.12) & (model[key] < 0.26)).all()


def test_two_nodes_train_with_no_ratio_and_are_told_once_that_they_are_undefended(
    api, defend, logged
):
    strategy, model = defend(), MODEL
    for number in (1, 2, 3):
        model, metrics = api.train(strategy, everyone(model)[:2], model, number)
        assert "fedrobust/ratio" not in metrics
    np.testing.assert_allclose(model["w"], 1 / 8, atol=0.01)
    assert sum("undefended" in line for line in logged) == 1
    assert "fedrobust/ratio" in api.train(strategy, everyone(model), model, 4)[1]


def test_nor_does_one_that_most_of_a_first_round_have_put_into_the_model(api):
    strategy, model = api.ours.FedRobust(), MODEL | {"running_var": np.full(8, 1e200)}
    for number in (1, 2):
        model = play(api, strategy, everyone(model), model, number)
    assert np.isfinite(model["w"]).all() and list(strategy.reports) == [1, 2]
