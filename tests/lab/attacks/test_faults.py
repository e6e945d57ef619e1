"""The everyday faults, in one process and as mods."""

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg

from fedrobust.lab import attack_mod
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.attacks.catalogue import DATA_FAULTS
from fedrobust.lab.attacks.scene import Moment
from fedrobust.lab.federation import Federation
from fedrobust.lab.grid import InProcessGrid
from fedrobust.lab.tasks.data_faults import spoiled
from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.lab.tasks.mnist import Digits
from fedrobust.lab.tasks.task import Task
from fedrobust.lab.tasks.vectors import split


class Halving(Task):
    """Training goes half of the way to 8."""

    clients, shapes, initial = 2, {"0": (1,)}, np.zeros(1, np.float32)

    def updates(self, model, server_round, clients, mislabelled):
        return np.tile((8 - model) / 2, (len(clients), 1))

    def score(self, model, server_round):
        return float(model[0])


# Worked by hand: the mean of a healthy reply and the faulty one, in each of three rounds.
MODELS = {
    "stale": [4, (6 + 4) / 2, (6.5 + 4) / 2],
    "unloaded": [4, 6, 7],
    "learning-rate": [(4 + 40) / 2, (15 - 48) / 2, (-4.25 + 106) / 2],
}


@pytest.mark.parametrize("fault", MODELS)
def test_in_one_process(fault):
    run = Federation(Halving(), Adversary(fault, [0])).train(FedAvg(), 3)
    assert list(run.scores.values())[1:] == MODELS[fault]


@pytest.mark.parametrize("fault", MODELS)
def test_as_a_mod(fault):
    def on_one_node(message, context, call_next):
        if context.node_id == 10:
            return attack_mod(fault)(message, context, call_next)
        return call_next(message, context)

    app = ClientApp(mods=[on_one_node])

    @app.train()
    def train(message, context):
        arrays = ArrayRecord([(8 + message.content["arrays"]["0"].numpy()) / 2])
        content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
        return Message(content, reply_to=message)

    grid = InProcessGrid(app, [10, 11], {})
    result = FedAvg(fraction_evaluate=0.0).start(grid, ArrayRecord([np.zeros(1)]), 3)
    assert result.arrays["0"].numpy()[0] == MODELS[fault][-1]


def test_a_site_that_never_loads_the_model_trains_on_from_its_own():
    adversary, task = Adversary("unloaded", [0]), Halving()
    for sent, reply in ((0.0, 4), (100.0, 6), (-3.0, 7)):
        moment = Moment(1, np.array([sent]), np.zeros(1))
        assert sent + adversary.train(task, moment, [0], [0])[0, 0] == reply


@pytest.mark.parametrize("fault", ["units", "unscaled"])
def test_a_fault_in_the_data_makes_that_clients_step_huge_and_no_other(fault):
    def steps(adversary):
        task = DigitsTask(3)
        return adversary.train(task, Moment(1, task.initial, 0 * task.initial), range(3), [0] * 3)

    healthy, faulty = steps(Adversary(fault, [])), steps(Adversary(fault, [1]))
    assert np.linalg.norm(faulty[1]) > 10 * np.linalg.norm(healthy[1])
    assert np.array_equal(faulty[[0, 2]], healthy[[0, 2]])


def test_each_fault_in_the_data_is_what_its_name_says():
    images, labels = np.arange(3 * 196.0).reshape(3, 196), np.array([0, 1, 9])
    found = {fault: spoiled(fault, Digits(images, labels)) for fault in DATA_FAULTS}
    assert found["labels-off-by-one"].labels.tolist() == [1, 2, 0]
    assert found["classes-swapped"].labels.tolist() == [1, 0, 9]
    assert found["labels-shuffled"].labels.tolist() == [9, 0, 1]
    assert np.array_equal(found["transposed"].images[1], images[1].reshape(14, 14).T.ravel())
    assert np.ptp(found["blank"].images) == 0
    assert found["normalised-twice"].images.std() == pytest.approx(images.std() / 0.3081)


def test_a_frozen_layer_stays_and_the_others_train():
    task = DigitsTask(1)
    run = Federation(task, Adversary("frozen-layer", [0])).train(lambda updates: updates[0], 1)
    moved = [layer.any() for layer in split(run.flat_model - task.initial, task.shapes).values()]
    assert moved == [False, True, True, True]


def test_a_task_without_images_refuses_a_fault_in_them():
    with pytest.raises(ValueError, match="Halving has no fault blank"):
        Federation(Halving(), Adversary("blank", [0])).train(FedAvg(), 1)
