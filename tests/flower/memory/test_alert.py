"""Doubted nodes that are a minority are held back under attack, and only then."""

import numpy as np

from fedrobust import FedRobust
from tests.flower.memory.scripted import Scripted
from tests.flower.support import MESSAGES

ODD = range(3)  # more than ε allows in a round of ten


def three_odd_nodes(step_of):
    """The last of several rounds in which each odd node adds `step_of(step, node)` to the model."""

    def replace_step(node, layers):
        if node in ODD:
            layers.update({k: run.model[k] + step_of(v, node) for k, v in run.steps.items()})

    run = Scripted(MESSAGES, FedRobust())
    for _ in range(10):
        honest = (3 + run.rng.choice(17, 7, replace=False)).tolist()
        run.play(dict.fromkeys([*ODD, *honest], 1), replace_step)
    return run


def sideways(step, seed):
    """At right angles to the honest step, and 2.5 times as long."""
    other = np.random.default_rng([seed, 1]).standard_normal(step.shape)
    other -= step * (other @ step) / (step @ step)
    return 2.5 * other * np.linalg.norm(step) / np.linalg.norm(other)


def test_nodes_that_pull_against_the_rest_are_held_back():
    run = three_odd_nodes(lambda step, node: sideways(step, node) - 2 * step)
    assert run.weight_of(ODD) == 0 and run.report.memory


def test_nodes_in_lockstep_are_held_back():
    run = three_odd_nodes(lambda step, _: sideways(step, 0))
    assert run.weight_of(ODD) == 0 and run.report.memory


def test_nodes_that_each_go_their_own_way_are_left_to_the_aggregator():
    run = three_odd_nodes(sideways)
    assert not any(report.memory for report in run.strategy.reports.values())
