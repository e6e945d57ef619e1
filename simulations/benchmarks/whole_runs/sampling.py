"""Sampling: MNIST accuracy when a fifth of the nodes attack, and each round hears only a few."""

from collections.abc import Iterator
from itertools import product
from statistics import fmean

import numpy as np

from fedrobust import FedRobust
from fedrobust.estimation.arrays import Matrix
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.attacks.catalogue import Attack
from fedrobust.lab.attacks.scene import Scene, unit
from fedrobust.lab.federation import Federation, Server
from fedrobust.lab.tasks.digits import DigitsTask

from ..runner import Row
from ..summaries import markdown_table, means, pivot, skew_name

_SETTINGS = ((10, 20), (10, 100), (5, 100), (2, 20))  # nodes sampled, and nodes in all
_SHARE = 0.2  # of the nodes attack
_SKEW, _HARSH_SKEW = 0.5, 0.1  # Dirichlet concentrations; the second is run with no attack
_SEEDS = 3
_SCORED = 5  # A run's accuracy is the mean of its last few scores, since sampled rounds are noisy.
_RULES = ("memory", "no memory", "FedAvg")


def _against(scene: Scene, lengths: float) -> Matrix:
    """Straight against the honest mean, as long as this many honest replies."""
    usual = np.median(np.linalg.norm(scene.honest, axis=1))
    return np.broadcast_to(-lengths * usual * unit(scene.mean), scene.own.shape)


def _is_majority(scene: Scene) -> bool:
    return len(scene.own) >= len(scene.honest)


def _creep(scene: Scene, growth: float) -> Matrix:
    """Grow slowly, to drag the usual size along, and strike as a majority."""
    size = growth**scene.server_round
    return (-size if _is_majority(scene) else size) * scene.own


def _ambush(scene: Scene, lengths: float) -> Matrix:
    """Keep a clean record, and strike just under the limit whenever they exceed ε."""
    exceeds = len(scene.own) > _SHARE * (len(scene.own) + len(scene.honest))
    return _against(scene, lengths) if exceeds or _is_majority(scene) else scene.own


def _shrink(scene: Scene, factor: float) -> Matrix:
    """Send tiny steps, so that honest ones look too large, and strike as a majority."""
    return (-1 / factor if _is_majority(scene) else factor) * scene.own


# Each with its strength. The sleeper is honest for the first 60% of the run.
_PLAIN: dict[str, tuple[str | Attack, float]] = {
    "scaling": ("scaling", -50),
    "sign-flip": ("sign-flip", 3),
    "sign-pattern": ("sign-pattern", 3),
    "sleeper": ("scaling", -50),
}
_ON_MEMORY: dict[str, tuple[str | Attack, float]] = {
    name: (Attack(name, True, strength, attack), strength)
    for name, attack, strength in (
        ("edge", _against, 2.8),
        ("ambush", _ambush, 2.8),
        ("creep", _creep, 1.05),
        ("shrink", _shrink, 0.02),
    )
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cases = [(skew, "none", rule) for skew, rule in product((_SKEW, _HARSH_SKEW), _RULES)]
    cases += [(_SKEW, attack, rule) for attack, rule in product(_PLAIN, _RULES[:2])]
    cases += [(_SKEW, attack, "memory") for attack in _ON_MEMORY]
    settings, seeds, rounds = (_SETTINGS[:1], 1, 3) if quick else (_SETTINGS, _SEEDS, 100)
    for (sampled, nodes), (skew, attack, rule), seed in product(settings, cases, range(seeds)):
        cell = {"sampled": sampled, "nodes": nodes, "skew": skew, "attack": attack, "rule": rule}
        yield cell | {"seed": first_seed + seed, "rounds": rounds}


def _mean(updates: Matrix) -> Matrix:
    return np.asarray(updates.mean(axis=0))


def measure(
    sampled: int, nodes: int, skew: float, attack: str, rule: str, seed: int, rounds: int
) -> Row:
    adversary = None
    if attack != "none":
        kind, strength = (_PLAIN | _ON_MEMORY)[attack]
        start = round(0.6 * rounds) if attack == "sleeper" else 1
        attackers = range(round(_SHARE * nodes))
        adversary = Adversary(kind, attackers, strength=strength, start=start, seed=seed)
    server: Server = _mean if rule == "FedAvg" else FedRobust(memory=rule == "memory")
    federation = Federation(DigitsTask(nodes, skew, seed), adversary, sampled=sampled, seed=seed)
    run = federation.train(server, rounds, score_every=max(rounds // 25, 1))
    return {
        "accuracy": 100 * fmean(list(run.scores.values())[-_SCORED:]),
        "changed": sum(bool(report.memory) for report in run.reports.values()),
    }


def _cell(rows: list[Row]) -> str:
    accuracy = means(rows, "accuracy", "rule")
    shown = f"{accuracy.pop(_RULES[0]):.1f}"
    return f"{shown} ({', '.join(f'{x:.1f}' for x in accuracy.values())})" if accuracy else shown


def present(rows: list[Row]) -> str:
    """In brackets: without memory, and FedAvg where nobody attacks."""
    named = [
        row
        | {"setting": "{sampled} of {nodes}".format(**row)}
        | {"case": row["attack"] + f", {skew_name(row['skew'])}" * (row["skew"] != _SKEW)}
        for row in rows
    ]
    settings, body = pivot(named, "case", "setting", _cell)
    return markdown_table(["Attack", *settings], body)
