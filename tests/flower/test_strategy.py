"""What the strategies do with well-formed replies, and what they say about it."""

import subprocess
import sys
import threading
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord
from flwr.server import Server, SimpleClientManager
from flwr.serverapp.strategy import FedAvg

from fedrobust import FedRobust, Robust, SoSA, SoSB, pack_batch
from fedrobust.defence import weighing
from fedrobust.estimation.alarm import Alarm
from fedrobust.flower import run as waiting
from tests.flower.support import (
    LEGACY,
    MESSAGES,
    ScriptedGrid,
    ScriptedProxy,
    Sent,
    arrays_of,
    crowd,
    plain_mean,
    record,
    small_model,
)

MODEL = small_model()
ORIGIN = {"x": np.zeros(10)}
ODD = 99


def batch_replies(batches):
    return [Sent(node, dict(pack_batch({"x": x} for x in b))) for node, b in enumerate(batches, 2)]


def attacked(honest=8, attackers=2):
    far = {**MODEL, "w": MODEL["w"] + 5}
    return [Sent(ODD + i, far) for i in range(attackers)] + crowd(MODEL, honest)


def test_it_is_a_fedavg_and_takes_its_keywords():
    strategy = FedRobust(fraction_train=0.5, arrayrecord_key="model")
    sent = strategy.configure_train(1, record(MODEL), ConfigRecord(), ScriptedGrid(range(2, 12)))
    assert isinstance(strategy, FedAvg) and strategy.aggregator == SoSA()
    assert len(sent) == 5 and "model" in sent[0].content


def test_the_round_is_the_estimator_on_the_flattened_replies(api, defend):
    replies, strategy = attacked(), defend(memory=False)
    model, metrics = api.train(strategy, replies, MODEL)
    report = strategy.reports[1]
    scales = dict(zip(("w", "b"), report.scales.values(), strict=True))  # legacy keys are "0", "1"
    rows = [
        np.concatenate([scales[key] * each.layers[key].ravel() for key in ("w", "b")])
        for each in replies
    ]
    estimate = SoSA()(rows)

    np.testing.assert_allclose(model["b"], estimate.mean[20:] / scales["b"], atol=1e-5)
    np.testing.assert_allclose(model["w"], plain_mean(replies[2:], "w"), atol=0.01)
    assert list(report.weights) == [each.node for each in replies]
    assert list(report.weights.values()) == pytest.approx(estimate.weights, abs=1e-3)
    assert report.distrusted[:2] == (ODD, ODD + 1) and report.solver == estimate.solver
    assert metrics["fedrobust/spread"] == report.certificate.spread
    assert metrics["fedrobust/distrusted"] == len(report.distrusted)


def test_one_line_a_round_names_the_distrusted(api, defend, logged):
    api.train(defend(memory=False), attacked(), MODEL, 4)
    (line,) = logged
    assert "round 4: averaged 10 replies" in line and f"low weight for node {ODD}" in line


@pytest.mark.parametrize("aggregator", [SoSA(), SoSB(solver="spectral")], ids=["A", "B"])
def test_batches_of_any_size_give_the_estimators_answer(api, aggregator):
    rng = np.random.default_rng(0)
    batches = [rng.standard_normal((size, 10)) for size in [1, 5, 20, 20, 30, 7, 12]]
    batches[2] += 30
    model, _ = api.train(
        api.ours.FedRobust(aggregator, memory=False), batch_replies(batches), ORIGIN
    )
    np.testing.assert_allclose(model["x"], aggregator(batches).mean, atol=1e-6)


def test_sosb_removes_poison_that_is_inside_every_batch(api, defend):
    batches = np.random.default_rng(0).standard_normal((10, 20, 10))
    batches[:, 0], batches[:, 1] = 100, np.nan
    strategy = defend(SoSB(epsilon=0.1, alpha=0.1))
    model, _ = api.train(strategy, [*batch_replies(batches), Sent(ODD, ORIGIN)], ORIGIN)
    assert np.linalg.norm(model["x"] - batches[:, 2:].mean(axis=(0, 1))) < 0.5
    assert strategy.reports[1].rejected == {ODD: "sent one model where SoSB needs a batch"}


def test_a_large_batch_cannot_end_a_run_that_asked_for_the_sdp(api, logged):
    rng = np.random.default_rng(0)
    batches = [rng.standard_normal((size, 10)) for size in [3, 3, 3, 1000]]
    strategy = api.ours.FedRobust(SoSB(solver="sdp"))
    model, _ = api.train(strategy, batch_replies(batches), ORIGIN)
    assert np.isfinite(model["x"]).all() and strategy.reports[1].solver == "spectral"
    assert any("used the spectral solver for this round" in line for line in logged)


def test_a_numerical_failure_costs_one_round(api, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("did not converge")

    monkeypatch.setattr(weighing, "filtered", fail)
    strategy = api.ours.FedRobust()
    assert api.train(strategy, crowd(MODEL), MODEL)[0] is None
    assert "did not converge" in strategy.reports[1].skipped


def test_claimed_examples_count_only_on_request_and_up_to_the_cap(api, defend):
    replies = crowd(ORIGIN, 5, noise=1)
    for reply, count in zip(replies, [10, 20, 30, 40, 10**12], strict=True):
        reply.metrics["num-examples"] = count
    equal, _ = api.train(defend(SoSA(epsilon=0)), replies, ORIGIN)
    np.testing.assert_allclose(equal["x"], plain_mean(replies, "x"))

    strategy = defend(SoSA(epsilon=0), examples_cap=2)
    capped, _ = api.train(strategy, replies, ORIGIN)
    replies[-1].metrics["num-examples"] = 60
    np.testing.assert_allclose(capped["x"], api.train(api.flower.FedAvg(), replies, ORIGIN)[0]["x"])

    rows, weights = [each.layers["x"] for each in replies], np.array([10, 20, 30, 40, 60]) / 160
    spread = np.linalg.eigvalsh(np.cov(rows, rowvar=False, aweights=weights, ddof=0))[-1] ** 0.5
    certificate = strategy.reports[1].certificate
    assert certificate.spread == pytest.approx(spread, rel=0.02)
    assert certificate.deficit == pytest.approx(np.maximum(0.2 - weights, 0).sum())


def test_the_estimates_warnings_reach_the_log_and_the_metrics(api, monkeypatch, logged):
    def filtered(*args, **kwargs):
        return replace(real(*args, **kwargs), notes=("SCS failed",), alarm=alarm)

    real, alarm = weighing.filtered, Alarm(np.arange(len(crowd(MODEL))) < 3, 10, 0.2, 0.35)
    monkeypatch.setattr(weighing, "filtered", filtered)
    _, metrics = api.train(api.ours.FedRobust(), crowd(MODEL), MODEL)
    assert logged[1] == "fedrobust: SCS failed" and metrics["fedrobust/suggested-epsilon"] == 0.35


def test_the_node_summary_puts_the_least_trusted_first(api, defend):
    strategy = defend()
    api.train(strategy, attacked(attackers=1), MODEL, 1)
    api.train(strategy, [Sent(ODD, error="gone"), *crowd(MODEL)], MODEL, 2)
    (node, worst), *_, (_, best) = strategy.node_summary().items()
    assert (node, worst.rounds, worst.distrusted, worst.rejected) == (ODD, 2, 1, 1)
    assert worst.trust < 0.01 and "gone" in worst.last_reason and best.trust >= 1


@pytest.mark.parametrize("wrap", [False, True])
def test_it_waits_for_nodes_before_it_takes_its_fraction(wrap, monkeypatch):
    grid = ScriptedGrid([2, 3])
    monkeypatch.setattr(waiting.time, "sleep", lambda _: grid.nodes.extend(range(4, 102)))
    options = {"min_available_nodes": 100, "fraction_train": 0.5}
    strategy = Robust(FedAvg(**options)) if wrap else FedRobust(**options)
    assert len(strategy.configure_train(1, record(MODEL), ConfigRecord(), grid)) == 50


@pytest.mark.parametrize("wrap", [False, True])
def test_flowers_legacy_server_runs_it_on_clients_that_connect_late(wrap):
    options = {"min_available_clients": 10, "initial_parameters": LEGACY.parameters(MODEL)}
    inner = LEGACY.flower.FedAvgM(server_momentum=0.1, **options)
    strategy = LEGACY.ours.Robust(inner) if wrap else LEGACY.ours.FedRobust(**options)
    manager = SimpleClientManager()
    proxies = [ScriptedProxy(sent.node, lambda *_, sent=sent: sent) for sent in attacked()]
    late = threading.Timer(0.1, lambda: [manager.register(proxy) for proxy in proxies])
    late.start()
    history, _ = Server(client_manager=manager, strategy=strategy).fit(2, None)
    late.join()
    assert history.losses_distributed == [(1, 0.5), (2, 0.5)]
    assert history.metrics_distributed_fit["fedrobust/usable"] == [(1, 10), (2, 10)]
    assert strategy.reports[2].weights[ODD] < 1e-3


@pytest.mark.parametrize("make", [FedRobust, lambda: Robust(FedAvg())])
def test_a_run_of_skipped_rounds_returns_the_first_model(make):
    grid = ScriptedGrid([2, 3], lambda message: Sent(message.metadata.dst_node_id, error="down"))
    result = make().start(grid, record(MODEL), num_rounds=2)
    np.testing.assert_equal(arrays_of(result.arrays), MODEL)


def test_a_round_holds_a_few_models_not_a_copy_of_the_replies():
    size, rng = 2_000_000, np.random.default_rng(0)
    layers = rng.standard_normal((24, 2, size // 2), dtype=np.float32)
    replies = MESSAGES.replies([Sent(i, {"a": a, "b": b}) for i, (a, b) in enumerate(layers, 2)])
    strategy = FedRobust()
    tracemalloc.start()
    arrays, _ = strategy.aggregate_train(1, replies)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert isinstance(arrays, ArrayRecord) and peak < 4 * layers[0].nbytes + 32 * 2**20


def test_importing_loads_no_heavy_library():
    code = "import sys, fedrobust; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "flwr" in loaded and not {"scipy", "cvxpy", "scs", "torch", "matplotlib"} & set(loaded)
