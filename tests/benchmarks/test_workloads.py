"""The real workloads at their quick sizes, and the tasks behind them."""

from importlib.util import find_spec

import numpy as np
import pytest

from simulations.benchmarks.summaries import means

torch = pytest.importorskip("torch")

from simulations.workloads import fashion, watch  # noqa: E402

needs_fashion = pytest.mark.skipif(not fashion.LOCAL_COPY.is_dir(), reason="no Fashion-MNIST")


@needs_fashion
def test_the_sites_are_unequal_and_skewed_and_hold_full_size_images():
    train, task = fashion.load("train"), fashion.FashionTask(100, 0.5, 0)
    assert train.inputs.shape == (60_000, 1, 28, 28) and len(fashion.load("test")) == 10_000
    sizes = [task.examples(site) for site in range(100)]
    assert sum(sizes) == pytest.approx(60_000, abs=50) and max(sizes) > 5 * min(sizes)
    largest_class = [train.labels[rows].bincount().max() / len(rows) for rows in task.shards]
    assert np.mean(largest_class) > 0.3


@needs_fashion
def test_fashion(run):
    accuracy, attack = means(run("fashion"), "accuracy", "rule", "attack"), "flip-weights@3"
    assert accuracy["SoS-A", attack] > accuracy["FedAvg", attack] + 5
    assert accuracy["SoS-A", "none"] > accuracy["FedAvg", "none"] - 3


@needs_fashion
def test_backdoors(run):
    success = means(run("backdoors"), "success", "rule")
    assert success["SoS-A, guard on"] < 15 < 50 < success["FedAvg"]


@pytest.mark.skipif(not find_spec("seglearn"), reason="no smartwatch data")
def test_smartwatch(run):
    rows = run("smartwatch")
    accuracy, attack = means(rows, "accuracy", "rule", "attack"), "flip-weights@3"
    assert accuracy["SoS-A", attack] > accuracy["FedAvg", attack] + 10
    assert all(row["worst_served"] < row["accuracy"] for row in rows)
    assert np.unique(watch.load("test")[1]).tolist() == list(range(10))


@needs_fashion
def test_unequal(run):
    accuracy = means(run("unequal"), "accuracy", "sites", "rule")
    fedavg, default, strict = (accuracy["one-large", r] for r in ("FedAvg", "SoS-A", "strict"))
    assert strict + 10 < min(default, fedavg)
    assert accuracy["twenty", "SoS-A"] > accuracy["twenty", "strict"] - 1


@needs_fashion
def test_convergence(run):
    accuracy = means(run("convergence"), "accuracy", "rule", "attack")
    assert accuracy["SoS-A", "flip-weights@3"] > accuracy["FedAvg", "flip-weights@3"] + 5


@needs_fashion
def test_the_resnet_is_the_usual_one_and_trains():
    task = fashion.FashionTask([4], 1.0, 0, network="resnet-18")
    weights = sum(np.prod(shape) for key, shape in task.shapes.items() if "running" not in key)
    assert weights == 11_173_962 - 2 * 64 * 9  # as for CIFAR-10, less two colours
    assert np.isfinite(step := task.updates(task.initial, 1, [0], [0])).all() and step.any()
