"""The training loop: Flower's `Strategy.start`, which a resumed run enters at a later round."""

import time
from collections.abc import Callable
from logging import INFO
from typing import TypeAlias

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy
from flwr.serverapp.strategy.strategy_utils import log_strategy_start_info

from fedrobust.flower.message.checkpoints import Checkpoints

EvaluateFn: TypeAlias = Callable[[int, ArrayRecord], MetricRecord | None]


def run_rounds(
    strategy: Strategy,
    checkpoints: Checkpoints | None,
    grid: Grid,
    initial_arrays: ArrayRecord,
    num_rounds: int,
    timeout: float,
    train_config: ConfigRecord,
    evaluate_config: ConfigRecord,
    evaluate_fn: EvaluateFn | None,
) -> Result:
    """Call the hooks and write the log as Flower does. A round's replies go once they are read."""
    log(INFO, "Starting %s strategy:", type(strategy).__name__)
    log_strategy_start_info(num_rounds, initial_arrays, train_config, evaluate_config)
    strategy.summary()
    log(INFO, "")

    began, result, done = time.time(), Result(initial_arrays), 0
    if checkpoints is not None:
        done = checkpoints.begin(result, train_config, evaluate_config, num_rounds)
    if evaluate_fn and not done:
        metrics = evaluate_fn(0, initial_arrays)
        log(INFO, "Initial global evaluation results: %s", metrics)
        if metrics is not None:
            result.evaluate_metrics_serverapp[0] = metrics

    for server_round in range(done + 1, num_rounds + 1):
        log(INFO, "")
        log(INFO, "[ROUND %s/%s]", server_round, num_rounds)
        messages = strategy.configure_train(server_round, result.arrays, train_config, grid)
        arrays, metrics = strategy.aggregate_train(
            server_round, grid.send_and_receive(messages, timeout=timeout)
        )
        if arrays is not None:
            result.arrays = arrays
        if metrics is not None:
            log(INFO, "\t└──> Aggregated MetricRecord: %s", metrics)
            result.train_metrics_clientapp[server_round] = metrics

        messages = strategy.configure_evaluate(server_round, result.arrays, evaluate_config, grid)
        metrics = strategy.aggregate_evaluate(
            server_round, grid.send_and_receive(messages, timeout=timeout)
        )
        if metrics is not None:
            log(INFO, "\t└──> Aggregated MetricRecord: %s", metrics)
            result.evaluate_metrics_clientapp[server_round] = metrics

        if evaluate_fn:
            log(INFO, "Global evaluation")
            metrics = evaluate_fn(server_round, result.arrays)
            log(INFO, "\t└──> MetricRecord: %s", metrics)
            if metrics is not None:
                result.evaluate_metrics_serverapp[server_round] = metrics
        if checkpoints is not None:
            checkpoints.save(server_round, result)

    log(INFO, "")
    log(INFO, "Strategy execution finished in %.2fs", time.time() - began)
    for line in ("", "Final results:", "", *(f"\t{row}" for row in str(result).splitlines()), ""):
        log(INFO, "%s", line)
    return result
