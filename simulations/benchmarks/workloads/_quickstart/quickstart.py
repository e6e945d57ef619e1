"""An app like Flower's PyTorch quickstart. Its clients know nothing of fedrobust."""

import json
from pathlib import Path

import torch
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from torch import Tensor, nn

from fedrobust import FedRobust

client = ClientApp()
server = ServerApp()


def _network(arrays: ArrayRecord | None = None) -> nn.Module:
    """LeNet, as in the quickstart."""
    network = nn.Sequential(
        *(nn.Conv2d(1, 6, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()),
        *(nn.Linear(256, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)),
    )
    if arrays is not None:
        network.load_state_dict(arrays.to_torch_state_dict())
    return network


def _load(context: Context, name: str) -> tuple[Tensor, Tensor]:
    images, labels = torch.load(Path(str(context.run_config["folder"]), name), weights_only=True)
    return 2 * images - 1, labels


def _tested(arrays: ArrayRecord, images: Tensor, labels: Tensor) -> MetricRecord:
    with torch.no_grad():
        outputs = _network(arrays)(images)
    loss = float(nn.functional.cross_entropy(outputs, labels))
    accuracy = float((outputs.argmax(dim=1) == labels).float().mean())
    return MetricRecord({"eval_loss": loss, "eval_acc": accuracy, "num-examples": len(labels)})


@client.train()
def train(message: Message, context: Context) -> Message:
    site = context.node_config["partition-id"]
    images, labels = _load(context, f"train-{site}")
    network = _network(message.content.array_records["arrays"])
    optimiser = torch.optim.SGD(network.parameters(), lr=0.01, momentum=0.9)
    torch.manual_seed(int(str(message.content.config_records["config"]["server-round"])))
    for rows in torch.split(torch.randperm(len(labels)), 32):
        optimiser.zero_grad()
        torch.autograd.backward(nn.functional.cross_entropy(network(images[rows]), labels[rows]))
        optimiser.step()
    metrics = MetricRecord({"num-examples": len(labels)})
    content = RecordDict({"arrays": ArrayRecord(network.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@client.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    held_out = _load(context, f"held-out-{context.node_config['partition-id']}")
    metrics = _tested(message.content.array_records["arrays"], *held_out)
    return Message(RecordDict({"metrics": metrics}), reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    kind = FedAvg if config["rule"] == "FedAvg" else FedRobust
    strategy = kind(min_train_nodes=int(config["sites"]))
    torch.manual_seed(int(config["seed"]))
    result = strategy.start(grid, ArrayRecord(_network().state_dict()), int(config["rounds"]))

    accuracy = _tested(result.arrays, *_load(context, "test"))["eval_acc"]
    reports = strategy.reports.values() if isinstance(strategy, FedRobust) else ()
    nodes = strategy.node_summary().values() if isinstance(strategy, FedRobust) else ()
    found = {
        "accuracy": accuracy,
        "offers_applied": sum(bool(each.vote and each.vote.applied == "offer") for each in reports),
        "suspects": sum(node.verdict == "suspect" for node in nodes),
    }
    Path(str(config["folder"]), "results.json").write_text(json.dumps(found))
