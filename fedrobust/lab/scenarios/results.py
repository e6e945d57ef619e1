"""Which runs a comparison makes, and the tables of their results."""

import csv
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any, TypeAlias

from fedrobust.lab.attacks.catalogue import BACKDOORS
from fedrobust.lab.federation import Run
from fedrobust.lab.scenarios.scenario import Scenario, ScenarioError

Runs: TypeAlias = Mapping[str, Sequence[Run]]  # for each aggregator's label, one run for each seed

NO_ATTACK = "FedAvg, no attack"
_USUAL_PEERS = ("fedavg", "fedmedian", "multikrum")


def for_each_aggregator(options: Mapping[str, Any], aggregators: Sequence[str]) -> list[Scenario]:
    scenarios = [Scenario(**options, aggregator=name) for name in aggregators]
    if options.get("trusted") and not any(
        scenario.is_ours or scenario.aggregator == "fltrust" for scenario in scenarios
    ):
        raise ScenarioError(f"none of {', '.join(aggregators)} would use the trusted samples")
    if options.get("mode", Scenario.mode) != Scenario.mode and not any(
        each.is_ours for each in scenarios
    ):
        raise ScenarioError(f"none of {', '.join(aggregators)} has a mode: add sos-a or sos-b")
    return scenarios


def for_each_seed(scenario: Scenario, seeds: int) -> list[Scenario]:
    if type(seeds) is not int or seeds < 1:
        raise ScenarioError(f"seeds must be a whole number from 1 up, not {seeds!r}")
    return [replace(scenario, seed=scenario.seed + offset) for offset in range(seeds)]


def plan(options: Mapping[str, Any], aggregators: Sequence[str]) -> dict[str, Scenario]:
    """The scenario under each aggregator, then with no attack. Raises before anything runs."""
    if not aggregators:
        in_batches = options["poison"] != "none" or options["alpha"] != Scenario.alpha
        aggregators = ["sos-a", *(["sos-b"] if in_batches else []), *_USUAL_PEERS]
    scenarios = for_each_aggregator(options, aggregators)
    calm: dict[str, Any] = {"attack": "none", "poison": "none", "disguise": "none"}
    calm |= {"claim": Scenario.claim, "vote": Scenario.vote}
    baseline = replace(scenarios[0], aggregator="fedavg", adaptive=False, strength="usual", **calm)
    return {scenario.label: scenario for scenario in scenarios} | {NO_ATTACK: baseline}


def results_table(scenario: Scenario, runs: Runs) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each aggregator."""
    is_accuracy, has_backdoor = scenario.task == "mnist", scenario.attack in BACKDOORS
    header = ["Aggregator", "Final accuracy" if is_accuracy else "Mean error"]
    rows = []
    for label, each in runs.items():
        crash = next((run.crash for run in each if run.crash), None)
        row = [
            label,
            crash or _mean([run.outcome for run in each], ".1%" if is_accuracy else ".3g"),
        ]
        if has_backdoor:
            row.append(_mean([run.task.backdoor_success(run.flat_model) for run in each], ".1%"))
        weights = [_attackers_weight(run) for run in each if run.attackers and run.reports]
        rows.append([*row, _mean(weights, ".1%") if weights else ""])
    return [*header, *["Backdoor success"] * has_backdoor, "Attackers' weight"], rows


def named_nodes(scenario: Scenario, run: Run) -> list[str]:
    """A line for each node that is suspect or has a finding, with the role that it really had."""
    lines = []
    for node, client in sorted(run.client_of.items(), key=lambda pair: pair[1]):
        if (seen := run.summary.get(node)) and (seen.verdict == "suspect" or seen.findings):
            verdict = ", ".join((seen.verdict, *seen.findings))
            lines.append(
                f"Client {client} ({verdict}; truly {scenario.role(client)}): {seen.evidence}"
            )
    return lines


def _mean(values: Sequence[float], style: str) -> str:
    """With several seeds, also the standard error."""
    if len(values) == 1 or not all(abs(value) < float("inf") for value in values):
        return format(sum(values) / len(values), style)
    return f"{fmean(values):{style}} ± {stdev(values) / len(values) ** 0.5:{style}}"


def _attackers_weight(run: Run) -> float:
    """Their total weight, averaged over the rounds since the first attack."""
    first = min((rounds[0] for rounds in run.attacked.values()), default=1)
    reports = [report for number, report in run.reports.items() if number >= first]
    return fmean(sum(r.weights.get(node, 0) for node in run.attackers) for r in reports)


def write_csv(path: Path, scenario: Scenario, runs: Runs) -> None:
    """Every score: one line for each aggregator, seed and round."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["aggregator", "seed", "round", next(iter(runs.values()))[0].task.metric])
        for label, each in runs.items():
            for seed, run in enumerate(each, start=scenario.seed):
                writer.writerows([label, seed, *scored] for scored in run.scores.items())
