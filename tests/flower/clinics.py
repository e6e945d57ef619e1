"""The simulated sites behind the manual's outputs. They fit a logistic regression."""

from dataclasses import dataclass

import numpy as np
from flwr.app import Message, MetricRecord, RecordDict
from scipy.special import expit

from fedrobust.lab.grid import InProcessGrid
from tests.flower.support import record

TRUTH, FIRST_ID = np.linspace(2, -2, 10), 2
NAMES = dict(enumerate(["Basel", "Cork", "Leeds", "Oslo", "Porto"], FIRST_ID))


@dataclass(frozen=True)
class Site:
    rows: int = 200
    unit: float = 1  # of its first input
    shift: float = 0  # of all its inputs, which makes its data rare but no less true
    sign: float = 1  # of the update that it sends

    def examples(self, seed, count):
        rng = np.random.default_rng(seed)
        inputs = rng.normal(self.shift * np.sign(TRUTH), 1, (count, len(TRUTH)))
        labels = rng.random(count) < expit(inputs @ TRUTH)
        inputs[:, 0] *= self.unit
        return inputs, labels


def train(arrays, examples):
    """One epoch of SGD."""
    weight, (inputs, labels) = arrays["weight"].numpy(), examples
    for rows in np.array_split(np.arange(len(labels)), len(labels) // 20):
        errors = expit(inputs[rows] @ weight[0]) - labels[rows]
        weight = weight - 0.05 * errors @ inputs[rows] / len(rows)
    return {"weight": weight}


def loss(arrays, examples=None):
    inputs, labels = examples or Site().examples(0, 5000)
    scores = inputs @ arrays["weight"].numpy()[0]
    return float(np.mean(np.logaddexp(0, scores) - labels * scores))


def federation(sites):
    """The `grid` and the first `arrays` of a ServerApp. The ids count up from `FIRST_ID`."""

    def app(message, context):
        node, arrays = context.node_id, message.content["arrays"]
        site = sites[node - FIRST_ID]
        if message.metadata.message_type == "evaluate":
            held_out = site.examples([node, 1], site.rows // 4)
            metrics = {"eval_loss": loss(arrays, held_out), "num-examples": site.rows // 4}
            return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)
        sent = arrays["weight"].numpy()
        update = train(arrays, site.examples([node, 0], site.rows))["weight"] - sent
        content = {
            "arrays": record({"weight": sent + site.sign * update}),
            "metrics": MetricRecord({"num-examples": site.rows}),
        }
        return Message(RecordDict(content), reply_to=message)

    grid = InProcessGrid(app, range(FIRST_ID, FIRST_ID + len(sites)), {})
    return {"grid": grid, "arrays": record({"weight": np.zeros((1, len(TRUTH)))})}
