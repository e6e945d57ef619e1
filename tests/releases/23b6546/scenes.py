"""The runs behind this folder's stored files. Run as a module on its release, it writes them."""

import dataclasses
import json
import pickle
import random
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
from flwr.app import ConfigRecord, MetricRecord
from flwr.server import strategy as legacy_strategies
from flwr.serverapp.strategy import FedAdam

from fedrobust import Defence, FedRobust, Robust, SoSA, legacy
from fedrobust.lab.grid import allow_messages_outside_a_run
from tests.flower.support import LEGACY, ScriptedGrid, Sent, arrays_of, record

HERE = Path(__file__).parent
NODES = [11_000_000_000_000_000_007 + 10**17 * index for index in range(12)]
SCALER, GARBLER, VOUCHED, REVERSER, *_, EXCLUDED = NODES
ROUNDS, REVERSED_FROM = 12, 5
MODEL = {
    "w": np.full((4, 10), 5, np.float32),
    "bn.running_var": np.ones(4, np.float32),
    "steps": np.array(0),
}
OPTIONS = {
    "examples_cap": 3,
    "vouched": [VOUCHED],
    "excluded": [EXCLUDED],
    "min_replies": 4,
    "names": {SCALER: "Cleveland", VOUCHED: "Zürich"},
}


def answer(node, model):
    """A step toward zero. One node sends it 50 times over, one NaN, and one turns it round."""
    done = int(model["steps"])
    rng = np.random.default_rng([node, done])
    step = -0.05 * model["w"] + 0.05 * rng.standard_normal((4, 10))
    step *= {SCALER: -50, GARBLER: np.nan, REVERSER: 1 - 2 * (done + 1 >= REVERSED_FROM)}.get(
        node, 1
    )
    layers = {
        "w": (model["w"] + step).astype(np.float32),
        "bn.running_var": (model["bn.running_var"] * rng.uniform(0.9, 1, 4)).astype(np.float32),
        "steps": model["steps"] + 1,
    }
    metrics = {"num-examples": 10 + NODES.index(node), "loss": float(model["w"].mean())}
    return Sent(node, layers, metrics)


def answer_message(message):
    return answer(message.metadata.dst_node_id, arrays_of(message.content["arrays"]))


def play(defence, model):
    """One round of a loop of the user's own."""
    sent = [answer(node, model) for node in NODES]
    return defence.aggregate(
        model,
        {each.node: each.layers for each in sent},
        examples={each.node: each.metrics["num-examples"] for each in sent},
        metrics={each.node: {"loss": each.metrics["loss"]} for each in sent},
    )


def checkpointed(folder, rounds, resume=False):
    """A run that changes its optimiser's moments, its config and `excluded`."""
    strategy = Robust(FedAdam(eta=0.2), SoSA(0.25), checkpoint_dir=folder, names=OPTIONS["names"])
    config, rates = ConfigRecord({"lr": 1.0}), []

    def evaluate(server_round, arrays):
        if server_round:
            config["lr"] /= 2
        if server_round == 2:
            strategy.excluded.add(EXCLUDED)
        return MetricRecord({"size": float(arrays["w"].numpy().mean())})

    def reply(message):
        if "lr" in message.content["config"]:
            rates.append(message.content["config"]["lr"])
        return answer_message(message)

    grid = ScriptedGrid(NODES, reply)
    result = strategy.start(
        grid, record(MODEL), rounds, train_config=config, evaluate_fn=evaluate, resume=resume
    )
    return strategy, result, rates


def _described(strategy, model):
    summaries = strategy.node_summary().items()
    return {
        "model": {key: layer.tolist() for key, layer in model.items()},
        "reports": {r: dataclasses.asdict(report) for r, report in strategy.reports.items()},
        "summaries": {node: dataclasses.asdict(summary) for node, summary in summaries},
    }


def _store(name, strategy, model):
    if writer := strategy._defence.writer:
        writer.path = Path("run.jsonl")  # so that the pickle names no folder
    Path(f"{name}.pickle").write_bytes(pickle.dumps(strategy))
    return {name: _described(strategy, model)}


def _store_during_start(name, strategy):
    stored = {}

    def evaluate(server_round, arrays):
        if server_round == ROUNDS:
            stored.update(_store(name, strategy, arrays_of(arrays)))
        return MetricRecord({"size": float(arrays["w"].numpy().mean())})

    grid = ScriptedGrid(NODES, answer_message)
    strategy.start(grid, record(MODEL), ROUNDS, evaluate_fn=evaluate)
    return stored


def _store_between_hooks(name, strategy):
    model = MODEL
    for server_round in range(1, ROUNDS + 1):
        replies = [answer(node, model) for node in NODES[:-2]]
        model, _ = LEGACY.train(strategy, replies, model, server_round, silent=[NODES[-2]])
    return _store(name, strategy, model)


def _store_defence():
    defence, model = Defence(SoSA(0.25), **OPTIONS), MODEL
    for _ in range(ROUNDS):
        model = play(defence, model)
    return _store("defence", defence, model)


def _store_checkpoint():
    shutil.rmtree("checkpoints", ignore_errors=True)
    strategy, result, _ = checkpointed("checkpoints", ROUNDS)
    for path in sorted(Path("checkpoints").glob("*.zip"))[:-2]:
        path.unlink()
    described = _described(strategy, arrays_of(result.arrays))
    described["moment"] = strategy.m_t["w"].tolist()
    for name in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
        described[name] = {number: dict(each) for number, each in getattr(result, name).items()}
    Path("checkpointed.json").write_text(json.dumps(described) + "\n", encoding="utf-8")


def _main():
    allow_messages_outside_a_run()
    random.seed(0)
    momentum = legacy_strategies.FedAvgM(
        initial_parameters=LEGACY.parameters(MODEL), server_momentum=0.5
    )
    plain = FedRobust(SoSA(0.25), report_path="run.jsonl", fraction_train=0.95, **OPTIONS)
    wrapper = Robust(FedAdam(eta=0.2), SoSA(0.25), max_reports=3, **OPTIONS)
    lenient = legacy.FedRobust(SoSA(0.25), mode="lenient", **OPTIONS)
    stored = _store_during_start("fedrobust", plain) | _store_during_start("robust", wrapper)
    stored |= _store_between_hooks("legacy-fedrobust", lenient)
    stored |= _store_between_hooks("legacy-robust", legacy.Robust(momentum, SoSA(0.25), **OPTIONS))
    stored |= _store_defence()
    Path("run.jsonl").rename("history.jsonl")
    Path("pickled.json").write_text(json.dumps(stored) + "\n", encoding="utf-8")
    _store_checkpoint()


if __name__ == "__main__":
    with chdir(HERE):
        _main()
