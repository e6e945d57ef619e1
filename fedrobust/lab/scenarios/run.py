"""Put together a scenario's task, adversary and strategy, and run them."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from flwr.serverapp.strategy import FedAvg

from fedrobust.flower.message.strategy import FedRobust
from fedrobust.lab.attacks.adversary import FREE_SEARCH, Adversary, FreeSearcher, Poisoner
from fedrobust.lab.attacks.scene import Rule
from fedrobust.lab.federation import Federation, Observer, Run
from fedrobust.lab.rules import (
    FLOWERS_OWN,
    OURS_B,
    make_rule,
    our_aggregator,
    peer_strategy,
    rule_apart,
)
from fedrobust.lab.scenarios.plugins import load, own_attack, own_rule
from fedrobust.lab.scenarios.scenario import Scenario, is_own
from fedrobust.lab.scenarios.tasks import make_task
from fedrobust.lab.tasks.task import Task
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.truth import Truth, append_truth


def make_adversary(scenario: Scenario) -> Adversary | None:
    name, attackers = scenario.attack, range(scenario.honest, scenario.clients)
    if name == "none":
        return None
    options: dict[str, Any] = {"start": scenario.attack_from, "seed": scenario.seed}
    options |= {"claim": scenario.claim or None, "vote": scenario.vote}
    if name == FREE_SEARCH:
        return FreeSearcher(attackers, **options)
    return Adversary(
        own_attack(name, load(name)) if is_own(name) else name,
        attackers,
        strength=scenario.chosen_strength,
        disguise=scenario.disguise,
        adaptive=scenario.adaptive,
        **options,
    )


def make_poisoner(scenario: Scenario) -> Poisoner | None:
    victims = [*filter(scenario.is_poisoned, range(scenario.clients))]
    if not victims:
        return None
    return Poisoner(
        scenario.poison, victims, scenario.bad_samples, scenario.adaptive, scenario.seed
    )


def _peer_rule(scenario: Scenario, federation: Federation) -> Rule:
    name = scenario.label
    if is_own(name):
        return make_rule(own_rule(name, load(name)), scenario.peer_epsilon)
    if name in FLOWERS_OWN:  # These run as Flower ships them.
        return make_rule(name, scenario.peer_epsilon)
    return rule_apart(name, scenario.peer_epsilon, federation)


def check_runnable(scenario: Scenario, *, has_own_task: bool = False) -> None:
    """Fail now, and not in the middle of a comparison, if data or a function are missing."""
    for name in filter(is_own, (scenario.aggregator, scenario.attack)):
        load(name)
    if not has_own_task:
        make_task(scenario)


def federation_options(scenario: Scenario, task: Task | None = None) -> Mapping[str, Any]:
    """The arguments of a `Federation` for this scenario."""
    return {
        "task": task or make_task(scenario),
        "adversary": make_adversary(scenario),
        "sampled": scenario.sampled if scenario.fraction < 1 else None,
        "dropout": scenario.dropout,
        "poisoner": make_poisoner(scenario),
        "averaged": scenario.label != OURS_B,
        "seed": scenario.seed,
    }


def run_on(
    federation: Federation,
    scenario: Scenario,
    history: Path | None = None,
    observer: Observer | None = None,
) -> Run:
    """Train with the scenario's aggregator. Ours append their reports to `history`."""
    strategy: FedAvg
    probe = None
    if scenario.is_ours:
        aggregator = our_aggregator(scenario.label, scenario.epsilon, scenario.alpha)
        trusted: Callable[..., Any] | None = federation.trusted if scenario.trusted else None
        strategy = FedRobust(
            aggregator,
            mode=scenario.mode,
            trusted=trusted,
            backdoor_guard=scenario.backdoor_guard,
            report_path=history,
        )
    else:
        probe = _peer_rule(scenario, federation)
        strategy = peer_strategy(scenario.label, scenario.sampled, scenario.budget, probe)
    try:
        return federation.train(strategy, scenario.rounds, probe=probe, observer=observer)
    finally:
        if history is not None and federation.run.reports:
            append_truth(history, Truth(scenario.describe(), roles(scenario, federation.run)))


def run_in_process(
    scenario: Scenario, history: Path | None = None, observer: Observer | None = None
) -> Run:
    return run_on(Federation(**federation_options(scenario)), scenario, history, observer)


def roles(scenario: Scenario, run: Run) -> dict[NodeId, str]:
    """Each node's true role, in the clients' order."""
    in_order = sorted(run.client_of, key=run.client_of.__getitem__)
    return {node: scenario.role(run.client_of[node]) for node in in_order}
