"""Which runs a comparison makes, and the table of their results."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from fedrobust.lab.federation import Run
from fedrobust.lab.scenario import Scenario, ScenarioError

NO_ATTACK = "FedAvg, no attack"
_USUAL_PEERS = ("fedavg", "fedmedian", "multikrum")


def plan(options: Mapping[str, Any], aggregators: Sequence[str]) -> dict[str, Scenario]:
    """The scenario under each aggregator, then with no attack. Raises before anything runs."""
    if not aggregators:
        in_batches = options["poison"] != "none" or options["alpha"] != Scenario.alpha
        aggregators = ["sos-a", *(["sos-b"] if in_batches else []), *_USUAL_PEERS]
    # SoS-B takes every option, so this checks them all, whichever aggregators will run.
    full = Scenario(**options, aggregator="sos-b")
    scenarios = []
    for name in aggregators:
        searches = name == "sos-b" or (name == "sos-a" and full.epsilon == "auto")
        scenarios.append(replace(full, aggregator=name, trusted=full.trusted if searches else 0))
    if full.trusted and not any(scenario.trusted for scenario in scenarios):
        raise ScenarioError(f"none of {', '.join(aggregators)} would use the trusted samples")
    calm = {"attack": "none", "poison": "none", "disguise": "none", "adaptive": False}
    calm["strength"] = "usual"
    baseline = Scenario(**{**options, **calm, "trusted": 0}, aggregator="fedavg")
    return {scenario.label: scenario for scenario in scenarios} | {NO_ATTACK: baseline}


def results_table(runs: Mapping[str, Run]) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each run."""
    is_accuracy = next(iter(runs.values())).task.metric == "accuracy"
    header = ["Aggregator", "Final accuracy" if is_accuracy else "Mean error", "Attackers' weight"]
    rows = [
        [label, run.crash or format(run.outcome, ".1%" if is_accuracy else ".3g"), _weight(run)]
        for label, run in runs.items()
    ]
    return header, rows


def _weight(run: Run) -> str:
    """The attackers' total weight, averaged over the rounds."""
    if not (run.attackers and run.reports):
        return ""
    totals = (sum(r.weights.get(node, 0) for node in run.attackers) for r in run.reports.values())
    return f"{fmean(totals):.1%}"
