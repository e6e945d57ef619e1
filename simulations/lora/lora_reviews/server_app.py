"""A ServerApp that exchanges PEFT's state dict. The defence is the name `FedRobust`."""

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Result
from peft import get_peft_model_state_dict, set_peft_model_state_dict

from fedrobust import FedRobust

from .task import logits, network, sentences

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train as the run config says."""
    fine_tune(grid, context)


def fine_tune(grid: Grid, context: Context) -> Result:
    """Run the rounds, and test the adapters on the server after each."""
    config, clients = context.run_config, int(context.run_config["clients"])
    torch.manual_seed(0)
    model = network(str(config["model"]), int(config["adapted-layers"])).eval()
    tokens, labels = (
        part[: int(config["test-examples"])] for part in sentences(str(config["model"]))
    )

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        set_peft_model_state_dict(model, arrays.to_torch_state_dict())
        with torch.no_grad():
            outputs = [logits(model, part) for part in torch.split(tokens, 100)]
        guesses = torch.cat(outputs).argmax(dim=1)
        return MetricRecord({"accuracy": float((guesses == labels).float().mean())})

    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=clients)
    if config["defend"]:
        path = str(config["report-path"]) or None
        strategy = FedRobust(fraction_evaluate=0, min_train_nodes=clients, report_path=path)
    adapters = ArrayRecord(get_peft_model_state_dict(model))
    return strategy.start(grid, adapters, int(config["rounds"]), evaluate_fn=evaluate)
