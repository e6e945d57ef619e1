"""Our training loop is Flower's, as far as a strategy or a reader of the log can tell."""

import random
import re

import numpy as np
import pytest
from flwr.app import ConfigRecord, MetricRecord
from flwr.serverapp import strategy as flower

from fedrobust import FedRobust, Robust
from tests.flower.support import ScriptedGrid, arrays_of, halving, instruction, record, small_model

NODES = range(2, 8)


class Grid(ScriptedGrid):
    def __init__(self, calls):
        super().__init__(
            NODES, lambda m: halving(m.metadata.dst_node_id, arrays_of(m.content["arrays"]))
        )
        self.calls = calls

    def send_and_receive(self, messages, *, timeout=None):
        self.calls.append(("send", [each.metadata.dst_node_id for each in messages], timeout))
        return super().send_and_receive(messages)


def as_bytes(arrays):
    return {key: each.data for key, each in arrays.items()}


class Watched(FedRobust):
    """Notes its hooks' calls. Round 2 keeps the model, and has no metrics."""

    def configure_train(self, server_round, arrays, config, grid):
        self.calls.append(("configure_train", server_round, as_bytes(arrays), dict(config)))
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        self.calls.append(("aggregate_train", server_round, len(replies)))
        trained = super().aggregate_train(server_round, replies)
        return (None, None) if server_round == 2 else trained

    def configure_evaluate(self, server_round, arrays, config, grid):
        self.calls.append(("configure_evaluate", server_round, as_bytes(arrays), dict(config)))
        return super().configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(self, server_round, replies):
        self.calls.append(("aggregate_evaluate", server_round, len(replies)))
        metrics = super().aggregate_evaluate(server_round, replies)
        return None if server_round == 2 else metrics


@pytest.mark.parametrize("has_options", [False, True])
def test_the_result_the_calls_and_the_log_are_flowers(has_options, caplog):
    def observe(start):
        def evaluate(server_round, arrays):
            calls.append(("evaluate_fn", server_round, as_bytes(arrays)))
            return None if server_round == 2 else MetricRecord({"round": server_round})

        strategy = Watched(fraction_train=0.8)
        strategy.calls = calls = []
        options = (4, 12.5, ConfigRecord({"lr": 0.1}), ConfigRecord({"split": "a"}), evaluate)
        random.seed(0)
        caplog.clear()
        with caplog.at_level("INFO", "flwr"):
            result = start(strategy, Grid(calls), record(small_model()), *options * has_options)
        log = [(r.levelname, re.sub(r"in [\d.]+s$", "", r.getMessage())) for r in caplog.records]
        return vars(result) | {"arrays": as_bytes(result.arrays)}, calls, log

    ours = observe(FedRobust.start)
    assert ours == observe(flower.Strategy.start)
    assert ("INFO", "Final results:") in ours[2] and 3 in ours[0]["train_metrics_clientapp"]


class OwnStart(flower.FedAvg):
    def start(self, grid, arrays, **kwargs):
        return super().start(grid, arrays, **kwargs)


@pytest.mark.parametrize("base", [flower.FedAvg, OwnStart])
def test_a_hook_can_ask_the_nodes_more_while_it_reads_spooled_replies(base, tmp_path):
    class Asking(base):
        def aggregate_train(self, server_round, replies):
            run = strategy._fedrobust_run
            content = {"arrays": record(small_model()), "config": config}
            answers = run.poll.send([instruction(node, "train", content) for node in (3, 4)])
            assert [each.metadata.src_node_id for each in answers] == [3, 4]
            assert run.started["evaluate_config"] is config
            return super().aggregate_train(server_round, replies)

    calls, config = [], ConfigRecord({"split": "a"})
    strategy = Robust(Asking(fraction_evaluate=0.0), spool_dir=tmp_path)
    options = {"num_rounds": 1, "timeout": 7, "evaluate_config": config}
    result = strategy.start(Grid(calls), record(small_model()), **options)
    assert calls[1] == ("send", [3, 4], 7)
    np.testing.assert_allclose(result.arrays["b"].numpy(), small_model()["b"] / 2, atol=0.01)
