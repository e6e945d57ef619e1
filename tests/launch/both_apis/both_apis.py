"""A Flower app that runs one round under each API, and leaves what the server saw in a pickle."""

import copy
import pickle
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from fedrobust import Robust, legacy

server = ServerApp()
client = ClientApp()
seen = {}


class LegacyClient(NumPyClient):
    def fit(self, parameters, config):
        return [parameters[0] + 1], 10, {"accuracy": 0.75, "site": "clinic"}

    def evaluate(self, parameters, config):
        return float(parameters[0].mean()), 10, {"accuracy": 0.5}


legacy_client = ClientApp(client_fn=lambda context: LegacyClient().to_client())
client.evaluate()(legacy_client)


@client.train()
def train(message, context):
    if "arrays" not in message.content:
        return legacy_client(message, context)
    content = {
        "arrays": message.content["arrays"],
        "metrics": MetricRecord({"num-examples": 10}),
        "about": ConfigRecord({"site": "clinic"}),
    }
    return Message(RecordDict(content), reply_to=message)


def keep_fit_metrics(pairs):
    seen["fit"] = pairs
    return {}


def keep_evaluate_metrics(pairs):
    seen["evaluate"] = pairs
    return {}


@server.main()
def main(grid, context):
    nodes, dead = context.run_config["nodes"], context.run_config["dead"]
    old = legacy.FedRobust(
        initial_parameters=ndarrays_to_parameters([np.zeros(4)]),
        min_available_clients=nodes,
        excluded=[dead],
        fit_metrics_aggregation_fn=keep_fit_metrics,
        evaluate_metrics_aggregation_fn=keep_evaluate_metrics,
    )
    components = ServerAppComponents(strategy=old, config=ServerConfig(num_rounds=1))
    ServerApp(server_fn=lambda _: components)(grid, context)

    class Reading(FedAvg):
        def aggregate_train(self, server_round, replies):
            seen["about"] = [dict(reply.content["about"]) for reply in replies]
            return super().aggregate_train(server_round, replies)

    options = {"min_available_nodes": nodes, "fraction_evaluate": 0}
    new = Robust(Reading(**options), excluded=[dead, min(old.reports[1].weights)])
    new.start(grid, ArrayRecord([np.zeros(4)]), num_rounds=1)

    # The test cannot import this module, so the pickles may name nothing in it.
    old.fit_metrics_aggregation_fn = old.evaluate_metrics_aggregation_fn = None
    new.strategy = FedAvg(**options)
    seen["legacy"], seen["message"] = copy.deepcopy(old), copy.deepcopy(new)
    seen["originals"] = old, new
    Path(context.run_config["output"]).write_bytes(pickle.dumps(seen))
