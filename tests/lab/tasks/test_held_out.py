"""What a client evaluates on, and the loss that it reports."""

import numpy as np
import pytest

from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.lab.tasks.held_out import held_out

LABELS = np.arange(400) % 4


def test_it_has_the_clients_labels_and_rows_that_nobody_trains_on():
    shards = [np.flatnonzero(LABELS == 2)[:40], np.arange(200, 300)]
    rows = held_out(LABELS, shards, 0, seed=0)
    assert LABELS[rows].tolist() == [2] * 10
    assert not np.isin(rows, np.concatenate(shards)).any()


def test_when_all_rows_are_dealt_out_it_has_other_clients_rows():
    rows = held_out(LABELS, [np.arange(100), np.arange(100, 400)], 0, seed=0)
    assert len(set(rows)) == 25 and rows.min() >= 100


def test_the_loss_is_the_cross_entropy_and_asking_for_it_changes_no_training():
    asked, unasked = DigitsTask(3), DigitsTask(3)
    assert asked.loss(0 * asked.initial, 1, 0) == pytest.approx(np.log(10))
    steps = [task.updates(task.initial, 1, [0], [0])[0] for task in (asked, unasked)]
    assert np.array_equal(*steps)
    assert asked.loss(asked.initial + steps[0], 1, 0) < asked.loss(asked.initial, 1, 0)
