"""Clients that reply with a model for SoS-A, or with a batch of models for SoS-B."""

from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from torch import Tensor, nn

from fedrobust import pack_batch

from .task import network, partition, step

app = ClientApp()


@app.train()
def train(message: Message, context: Context) -> Message:
    """Take a few SGD steps: one after another, or for SoS-B each from the global model."""
    config, index = context.run_config, int(context.node_config["partition-id"])
    images, labels = partition(index, int(context.node_config["num-partitions"]))
    start = message.content.array_records["arrays"].to_torch_state_dict()
    server_round = message.content.config_records["config"]["server-round"]
    assert isinstance(server_round, int)
    draws = torch.randint(
        len(labels),
        (int(config["steps"]), int(config["micro-batch"])),
        generator=torch.Generator().manual_seed(1000 * server_round + index),
    )
    model, losses = network(), []
    is_attacker = index < int(config["attackers"])

    def after(draws: Tensor, is_reversed: bool) -> Mapping[str, Tensor]:
        model.load_state_dict(start)
        for draw in draws:
            losses.append(step(model, (images[draw], labels[draw]), float(config["learning-rate"])))
        return _reversed(model, start, config) if is_reversed else model.state_dict()

    def samples() -> Iterator[Mapping[str, Tensor]]:
        for number, draw in enumerate(draws):
            yield after(draw[None], is_attacker or number < int(config["poisoned-steps"]))

    if config["aggregator"] == "sos-b":
        arrays = pack_batch(samples())
    else:
        arrays = ArrayRecord(dict(after(draws, is_attacker)))
    metrics = MetricRecord({"num-examples": len(labels), "loss": fmean(losses)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


def _reversed(
    model: nn.Module, start: Mapping[str, Tensor], config: Mapping[str, Any]
) -> dict[str, Tensor]:
    """The attack: a multiple of the update, the wrong way."""
    state, strength = dict(model.state_dict()), float(config["attack-strength"])
    keys = dict(model.named_parameters()) if config["honest-statistics"] else state
    return state | {
        key: (start[key] - strength * (state[key] - start[key])).to(state[key].dtype)
        for key in keys
    }
