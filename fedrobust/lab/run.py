"""Run one scenario on any grid: in this process, on Ray or in a deployment."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp import Grid

from fedrobust.flower.message.strategy import FedRobust
from fedrobust.lab import client
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.attacks.mods import GARBAGE
from fedrobust.lab.defences import Defender
from fedrobust.lab.grid import InProcessGrid, Nodes
from fedrobust.lab.scenario import OURS, Scenario
from fedrobust.lab.tasks.task import Stream, Task, generator, make_task
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.reporting.truth import Truth, append_truth

ROUND_TIMEOUT_SECONDS = 300


@dataclass
class Run:
    """A run so far. Only our aggregators have `reports`."""

    task: Task
    model: ArrayRecord
    rounds_done: int = 0
    scores: dict[int, float] = field(default_factory=dict)
    reports: dict[int, RoundReport] = field(default_factory=dict)
    client_of: dict[int, int] = field(default_factory=dict)
    crash: str | None = None

    @property
    def outcome(self) -> float:
        """The final accuracy, or the mean error of all rounds."""
        return self.task.outcome(list(self.scores.values()))

    @property
    def truth(self) -> Truth:
        scenario = self.task.scenario
        in_order = sorted(self.client_of, key=self.client_of.__getitem__)
        roles: dict[NodeId, str] = {node: scenario.role(self.client_of[node]) for node in in_order}
        return Truth(scenario.describe(), roles)


Observer = Callable[[Run], None]


def run_on(
    nodes: Nodes, scenario: Scenario, history: Path | None = None, observer: Observer | None = None
) -> Run:
    """Train on nodes that run `client.app`. Our aggregators append their reports to `history`."""
    task = make_task(scenario)
    defender = Defender(task)
    strategy = defender.strategy(history)
    adversary = Adversary(nodes, task, defender.aggregate)
    run = Run(task, task.to_record(task.initial), client_of=adversary.client_of)
    if isinstance(strategy, FedRobust):
        run.reports = strategy.reports

    def evaluate(server_round: int, arrays: ArrayRecord) -> MetricRecord | None:
        run.model, run.rounds_done = arrays, server_round
        score = task.score(task.from_record(arrays), server_round)
        if score is not None:
            run.scores[server_round] = score
        if observer is not None and server_round:
            observer(run)
        return None if score is None else MetricRecord({task.metric: score})

    try:
        strategy.start(
            cast(Grid, adversary),
            run.model,
            scenario.rounds,
            ROUND_TIMEOUT_SECONDS,
            evaluate_fn=evaluate,
        )
    except ValueError as error:
        # Flower's strategies do not survive unreadable bytes. That is a result; all else is a bug.
        if scenario.aggregator in OURS or scenario.attack != GARBAGE:
            raise
        run.crash = f"crashed in round {run.rounds_done + 1}: {error}"
    finally:
        if history is not None and run.reports:
            append_truth(history, run.truth)
    return run


def run_in_process(
    scenario: Scenario, history: Path | None = None, observer: Observer | None = None
) -> Run:
    node_ids = generator(scenario, Stream.NODE_IDS).integers(2, 2**63, scenario.clients).tolist()
    grid = InProcessGrid(client.app, node_ids, scenario.to_config())
    return run_on(grid, scenario, history, observer)


@contextmanager
def flower_log_from(level: int) -> Iterator[None]:
    """Hide Flower's lesser messages, of which there are ten a round."""
    logger = logging.getLogger("flwr")
    before = logger.level
    logger.setLevel(level)
    try:
        yield
    finally:
        logger.setLevel(before)
