"""A round that memory changed has a certificate like any other: true of all usable replies."""

from itertools import combinations

import numpy as np
import pytest

from fedrobust import FedRobust, SoSA
from tests.defence.scripted import Scripted
from tests.flower.support import MESSAGES


def spread(rows):
    return np.linalg.norm(rows - rows.mean(axis=0), 2) / np.sqrt(len(rows))


@pytest.mark.parametrize(("epsilon", "nodes"), [(0.2, 20), ("auto", 10)])
@pytest.mark.parametrize("factor", [-50, 1e6, 1e30])
@pytest.mark.parametrize("attackers", [3, 5, 6, 9, 10])
def test_the_bounds_hold_for_every_set_of_usable_replies(attackers, factor, epsilon, nodes):
    def note(node, layers):
        sent.append(np.concatenate([layers[key] for key in run.steps]))

    run, sent = Scripted(MESSAGES, FedRobust(SoSA(epsilon)), nodes=nodes, units=(1e3, 1)), []
    run.warm_up()
    run.play({node: factor if node < attackers else 1 for node in range(10)}, note)
    certificate, scales = run.report.certificate, run.report.scales
    # ε of all nodes cannot be a majority of these 10, so memory must not overrule one.
    assert bool(run.report.memory) == (attackers <= 5) and certificate.honest > 5
    odds = (10 - certificate.honest) / (2 * certificate.honest - 10)
    assert certificate.ratio <= 3 * odds**0.5 and np.isfinite(certificate.error_bound(1))

    model = np.concatenate([run.model[key] for key in run.steps])
    units = np.concatenate([np.full(step.size, scales[key]) for key, step in run.steps.items()])
    for rows in map(np.array, combinations(sent, certificate.honest)):
        error = model - rows.mean(axis=0)
        error = np.maximum(np.abs(error) - 1e-14 * np.abs(rows).max(axis=0), 0)  # less its rounding
        assert np.linalg.norm(error) <= certificate.error_bound(spread(rows))
        assert np.linalg.norm(error * units) <= certificate.ratio * spread(rows * units)
