"""Clients that train the adapters for one epoch. The first few are attackers."""

from collections.abc import Callable

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from peft import get_peft_model_state_dict, set_peft_model_state_dict

from fedrobust.lab import attack_mod

from .task import BATCH_SIZE, logits, network, optimiser, sentences


def attack_on_first_nodes(
    message: Message, context: Context, call_next: Callable[[Message, Context], Message]
) -> Message:
    """Leave this mod out of a real app."""
    config = context.run_config
    if int(context.node_config["partition-id"]) >= int(config["attackers"]):
        return call_next(message, context)
    attack = attack_mod(str(config["attack"]), float(config["attack-strength"]))
    return attack(message, context, call_next)


app = ClientApp(mods=[attack_on_first_nodes])


@app.train()
def train(message: Message, context: Context) -> Message:
    """Train on a draw from this client's share of the sentences, and send only what trained."""
    config, index = context.run_config, int(context.node_config["partition-id"])
    server_round = message.content.config_records["config"]["server-round"]
    assert isinstance(server_round, int)
    torch.manual_seed(1000 * server_round + index)
    tokens, labels = sentences(str(config["model"]))
    # The first sentences are the server's test.
    own = torch.arange(int(config["test-examples"]) + index, len(labels), int(config["clients"]))
    drawn = own[torch.randperm(len(own))[: int(config["examples"])]]

    model = network(str(config["model"]), int(config["adapted-layers"])).train()
    set_peft_model_state_dict(model, message.content.array_records["arrays"].to_torch_state_dict())
    adam = optimiser(each for each in model.parameters() if each.requires_grad)
    for rows in drawn.tensor_split(max(len(drawn) // BATCH_SIZE, 1)):
        adam.zero_grad()
        loss = torch.nn.functional.cross_entropy(logits(model, tokens[rows]), labels[rows])
        torch.autograd.backward(loss)
        adam.step()

    arrays = ArrayRecord(get_peft_model_state_dict(model))
    metrics = MetricRecord({"num-examples": len(drawn)})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)
