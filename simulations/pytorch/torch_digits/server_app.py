"""An ordinary ServerApp, but for the line that makes the strategy."""

import torch
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg, Result

from fedrobust import FedRobust, SoSA, SoSB

from .task import accuracy, held_out, network

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train as the run config says."""
    train(grid, make_strategy(context), int(context.run_config["rounds"]))


def make_strategy(context: Context) -> FedAvg:
    """The strategy that the run config names."""
    config = context.run_config
    name, clients = config["aggregator"], int(config["clients"])
    if name == "fedavg":
        return FedAvg(fraction_evaluate=0, min_train_nodes=clients)
    if name not in ("sos-a", "sos-b"):
        raise ValueError(f'aggregator must be "sos-a", "sos-b" or "fedavg", got {name!r}')
    epsilon, alpha = float(config["epsilon"]), float(config["alpha"])
    return FedRobust(
        SoSA(epsilon=epsilon) if name == "sos-a" else SoSB(epsilon=epsilon, alpha=alpha),
        report_path=str(config["report-path"]) or None,
        fraction_evaluate=0,
        min_train_nodes=clients,
    )


def train(grid: Grid, strategy: FedAvg, rounds: int) -> Result:
    """Run the rounds, and test the model on the server after each."""
    torch.manual_seed(0)
    model = network()

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord:
        model.load_state_dict(arrays.to_torch_state_dict())
        return MetricRecord({"accuracy": accuracy(model, held_out())})

    return strategy.start(grid, ArrayRecord(model.state_dict()), rounds, evaluate_fn=evaluate)
