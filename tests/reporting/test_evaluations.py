"""Sites whose evaluation fails or stands apart, in the live run and from its history."""

import pickle
from dataclasses import replace
from xml.etree.ElementTree import tostring

import pytest
from flwr.server import Server

from fedrobust import FedRobust, legacy, read_history
from fedrobust.reporting.evaluations import FAILS, FAR
from fedrobust.reporting.pages.history_page import history_page
from fedrobust.reporting.pages.status import status_section
from fedrobust.reporting.report import Evaluation
from fedrobust.reporting.roster import Roster
from tests.flower import support
from tests.flower.support import LEGACY, ScriptedGrid, Sent, arrays_of, halving, record, small_model
from tests.reporting.sites import found_in, share_found, share_named

NAMES = {2: "Lyon", 3: "Oslo", 4: "Bern", 5: "Graz", 6: "Pisa"}


def healthy(node, **changes):
    metrics = {"num-examples": 200, "loss": 0.4 + node / 100, "accuracy": 0.9 - node / 100}
    return Sent(node, metrics=metrics | changes)


def crash(node):
    return Sent(node, error="CUDA out of memory <b>")


class Run:
    """Five sites that train well, and evaluate as `evaluate(node, round)` says."""

    def __init__(self, folder, evaluate, rounds=4):
        def answer(message):
            node, content = message.metadata.dst_node_id, message.content
            if message.metadata.message_type == "train":
                return halving(node, arrays_of(content["arrays"]))
            return evaluate(node, content["config"]["server-round"])

        self.strategy = FedRobust(names=NAMES, report_path=folder / "run", mode="lenient")
        self.result = self.strategy.start(
            ScriptedGrid(NAMES, answer), record(small_model()), rounds
        )
        self.summaries, history = self.strategy.node_summary(), read_history(folder / "run")
        assert Roster.of(history).summaries == self.summaries
        box, *advice = status_section(history, Roster.of(history))
        self.tone, self.page = box.get("class").split()[1], history_page(history)
        self.top = "".join(tostring(each, "unicode", "text") for each in (box, *advice))


def at_lyon(fault):
    return lambda node, _: fault(node) if node == 2 else healthy(node)


def test_a_healthy_run_keeps_each_sites_metrics_and_shows_the_worst_served(tmp_path):
    run = Run(tmp_path, lambda node, _: healthy(node))
    assert run.tone == "good"
    assert run.summaries[3].evaluation == pytest.approx({"loss": 0.43, "accuracy": 0.87})
    assert "worst-served site is Pisa: it last reported accuracy 0.84" in run.page
    assert pickle.loads(pickle.dumps(run.strategy)).node_summary() == run.summaries


FAULTS = {
    "crash": (crash, FAILS, "CUDA out of memory <b>"),
    "no loss": (lambda node: healthy(node, loss=float("nan")), FAILS, "no finite loss"),
    "scrambled": (lambda node: healthy(node, accuracy=0.1, loss=4.0), FAR, "'accuracy' of 0.1"),
    "percent": (lambda node: healthy(node, accuracy=88.0), FAR, "'accuracy' of 88"),
}


@pytest.mark.parametrize("case", FAULTS)
def test_a_faulty_site_is_named_but_is_no_suspect(tmp_path, logged, case):
    fault, found, words = FAULTS[case]
    run = Run(tmp_path, at_lyon(fault))
    assert {n: each.findings for n, each in run.summaries.items() if each.findings} == {2: (found,)}
    assert run.summaries[2].verdict == "unusual" and words in run.summaries[2].evidence
    assert run.tone == "mixed" and words in run.top and "Lyon: " in run.top
    assert "<b>" not in run.page
    assert sum("node 'Lyon' has a new finding" in line for line in logged) == 1
    alerts = run.result.train_metrics_clientapp[4]
    assert (alerts["fedrobust/findings"], alerts["fedrobust/suspects"]) == (1, 0)


def test_a_site_that_is_mended_is_cleared_and_one_failure_is_no_finding(tmp_path):
    fails = {2: (1, 2, 3), 3: (6,)}
    run = Run(tmp_path, lambda n, at: crash(n) if at in fails.get(n, ()) else healthy(n), rounds=6)
    assert run.tone == "good"


@pytest.mark.parametrize("since", [1, 4])
def test_all_sites_failing_at_once_turn_the_page_red(tmp_path, since):
    run = Run(tmp_path, lambda node, at: crash(node) if at >= since else healthy(node))
    assert run.tone == "bad" and "the evaluation fails" in run.top and "CUDA" in run.top
    assert all(each.verdict != "suspect" for each in run.summaries.values())


def test_a_legacy_client_that_raises_is_named_with_the_error():
    class Proxy(support.ScriptedProxy):
        def evaluate(self, ins, timeout, group_id):
            if self.cid == "2":
                raise RuntimeError("no such file: val.csv")
            return super().evaluate(ins, timeout, group_id)

    model = small_model()
    proxies = [Proxy(n, lambda n, layers: halving(n, dict(enumerate(layers)))) for n in NAMES]
    strategy = legacy.FedRobust(initial_parameters=LEGACY.parameters(model))
    Server(client_manager=support.managed(proxies), strategy=strategy).fit(2, None)
    summaries = strategy.node_summary()
    assert FAILS in summaries[2].findings and "val.csv" in summaries[2].evidence
    assert summaries[3].evaluation == {"loss": 0.5}


def test_what_is_kept_of_a_site_is_bounded(tmp_path):
    flood = {f"{'a' * length}{i}": 1.0 for i in range(100) for length in (1, 100)}
    run = Run(tmp_path, lambda node, _: healthy(node, **flood), rounds=1)
    kept = run.summaries[2].evaluation
    assert len(kept) == 8 and {"loss", "accuracy"} < set(kept) and max(map(len, kept)) <= 64


def test_counts_times_and_summed_losses_may_grow_with_a_site():
    sizes = {node: 5000 if node == 2 else 100 + node for node in NAMES}
    metrics = {key: {n: size / 50 for n, size in sizes.items()} for key in ("loss", "seconds")}
    evaluation = Evaluation(1, node_metrics=metrics, examples=sizes)
    assert not any(found_in([evaluation] * 3))
    equal = replace(evaluation, examples=dict.fromkeys(sizes, 100))
    assert found_in([equal] * 3) == [FAR, None, None, None, None]


@pytest.mark.parametrize("skew", [None, 1.0, 0.3, 0.1])
def test_under_one_healthy_site_in_a_hundred_is_named(skew):
    assert share_named(range(100), skew) < 0.01


@pytest.mark.parametrize(("fault", "share"), [("scrambled", 0.8), ("percent", 1.0)])
def test_a_faulty_site_with_a_hundred_examples_is_found_under_skew(fault, share):
    assert share_found(range(80), 1.0, fault, least_examples=100) >= share
