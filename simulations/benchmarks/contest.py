"""What the benchmarks that train under attack share: one run of a rule, and its table."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from fedrobust import FedRobust, NodeSummary, RoundReport, SoSA
from fedrobust.estimation.arrays import Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.adversary import SILENT, Adversary, Tracker
from fedrobust.lab.federation import Federation, Run, Server
from fedrobust.lab.rules import OURS, make_rule, peer_strategy, rule_apart
from fedrobust.lab.tasks.task import Task

from .runner import HONEST_ONLY, Row
from .summaries import grouped, means, pivot, with_error

SHARE = 0.2  # of the clients attack, unless a case says otherwise
SEEDS, HEADLINE_SEEDS = 3, 5  # The second is for the figures that the README shows.
NONE = "none"
GUARDED, CAPPED, DEFAULT = "SoS-A, guard on", "cap-10", "vote"
MODES = ("observe", "lenient", DEFAULT)
RULES = ("FedMedian", "MultiKrum", "GeoMedian", "ARC+NNM+TM", "CAF", OURS)
TARGETED = {"fang@1": "Fang", "cancel@1": "cancel"}
# fedrobust can tell when colluders send the same reply. So it alone meets these disguised too.
_DISGUISED = ("alie", "min-max@1", "mimic@1", "fang@1", "cancel@1")
_NO_VOTE = {"fraction_evaluate": 0.0}  # which spares the time of evaluations that decide nothing
_OUR_OPTIONS: dict[str, dict[str, Any]] = {
    OURS: {},
    DEFAULT: {},
    CAPPED: {"examples_cap": 10},
    GUARDED: {"backdoor_guard": True, **_NO_VOTE},
    **{mode: {"mode": mode, **_NO_VOTE} for mode in ("observe", "lenient", "strict")},
}
_SCORED = 3  # A run's score is the mean of its last few rounds', as one alone is noisy.


def matches(rules: Sequence[str], attacks: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each rule with each attack that it meets."""
    for rule, attack in product(rules, attacks):
        yield rule, attack
        if rule == OURS and attack in _DISGUISED:
            name, at, strength = attack.partition("@")
            yield rule, f"{name}/faint{at}{strength}"


def cases(
    attacks: Sequence[str],
    best_peers: Collection[str],
    quick: bool,
    first_seed: int,
    many: float | None = None,
) -> Iterator[Row]:
    """Each rule under each attack by a fifth of the clients, and by the share `many`.

    FedAvg meets only the first attack, and so does a quick run. The last is an everyday fault,
    which no large share has at once. Flower's two robust rules meet only the fifth: `training`
    has them against more.
    """
    cells = [(SHARE, HONEST_ONLY, SILENT), *product([SHARE], ["FedAvg"], (NONE, attacks[0]))]
    cells += [(SHARE, OURS, NONE)]
    met = [(OURS, attacks[0])] if quick else matches(RULES, attacks)
    cells += [(SHARE, *match) for match in met]
    if many and not quick:
        met = [(HONEST_ONLY, SILENT), *matches(RULES[2:], attacks[:-1])]
        cells += [(many, *match) for match in met]
    for seed, (share, rule, attack) in product(range(1 if quick else HEADLINE_SEEDS), cells):
        if seed < SEEDS or is_headline(rule, attack, best_peers):
            yield {"share": share, "rule": rule, "attack": attack, "seed": first_seed + seed}


def is_headline(rule: str, attack: str, best_peers: Collection[str]) -> bool:
    """Whether the README's table needs this case, which then gets more than `SEEDS` seeds."""
    return rule in (OURS, *best_peers) or attack == NONE


def adversary(attack: str, attackers: Collection[int], seed: int) -> Adversary | None:
    """`attack` reads "name/disguise@strength". With no strength, it adapts in every round."""
    if attack in (NONE, SILENT):
        return None if attack == NONE else Adversary(SILENT, attackers)
    name, _, strength = attack.partition("@")
    if strength and "/" not in name:
        return Adversary(name, attackers, strength=float(strength), seed=seed)
    return Tracker(attack, attackers, seed)


@dataclass
class Trial:
    """The model after each round. For our rules, also each client's summary then, by its number."""

    models: list[Vector] = field(default_factory=list)
    last_models: deque[Vector] = field(default_factory=lambda: deque(maxlen=_SCORED))
    summaries: list[dict[int, NodeSummary]] = field(default_factory=list)
    reports: dict[int, RoundReport] = field(default_factory=dict)
    evaluations: int = 0  # how many times a client was asked to evaluate

    def percent(self, score: Callable[[Vector], object]) -> float:
        return 100 * float(np.mean(np.array([*map(score, self.last_models)])))

    def ever(self, holds: Callable[[NodeSummary], object]) -> set[int]:
        """The clients of whose summary this was true after some round."""
        return {client for now in self.summaries for client, each in now.items() if holds(each)}


def is_suspect(node: NodeSummary) -> bool:
    return node.verdict == "suspect"


def play(
    task: Task,
    rule: str,
    attack: Adversary | None,
    seed: int,
    rounds: int,
    *,
    share: float = SHARE,
    told: float | None = None,
    sampled: int | None = None,
    kept_every: int = 1,
) -> Trial:
    """Train once. Every rule is told the `share` of attackers, unless the peers are `told` another.

    Ours is the real strategy. Robust peers run on the weights and on BatchNorm's statistics apart.
    The trial's `models` are those of every `kept_every`-th round.
    """
    federation, told = Federation(task, attack, sampled=sampled, seed=seed), told or share
    server: Server
    probe, trial = None, Trial()
    if rule in _OUR_OPTIONS:
        server = FedRobust(SoSA(share), **_OUR_OPTIONS[rule])
    elif rule in ("FedAvg", HONEST_ONLY):  # Flower's own, which weighs clients by their examples
        heard, probe = sampled or task.clients, make_rule("FedAvg", told)
        server = peer_strategy("FedAvg", heard, most_corrupt(told, heard), probe)
    else:
        server = rule_apart(rule, told, federation)

    def keep(run: Run) -> None:
        trial.last_models.append(run.flat_model)
        if run.rounds_done % kept_every == 0:
            trial.models.append(run.flat_model)
        if isinstance(server, FedRobust):
            nodes = server.node_summary()
            trial.summaries.append({c: nodes[n] for n, c in run.client_of.items() if n in nodes})

    run = federation.train(server, rounds, probe=probe, observer=keep, score_every=None)
    trial.reports, trial.evaluations = run.reports, run.evaluations
    return trial


def worst_cell(rows: list[Row], attacks: Mapping[str, str]) -> str:
    """The mean of each seed's worst accuracy, and the attack that is worst on average."""
    by_attack = means(rows, "accuracy", "attack")
    attack = min(by_attack, key=by_attack.__getitem__)
    worst = attacks.get(attack) or attacks.get(attack.replace("/faint", ""))
    return with_error(rows) + (f" ({worst})" if worst else "")


def table(
    rows: list[Row], attacks: Mapping[str, str], setting: str = "share"
) -> tuple[list[str], list[list[str]]]:
    """A line for each rule, calm and attacked, and a column for each value of `setting`."""
    named = [
        row | {"rule": f"{row['rule']}, no attack"} if row["attack"] == NONE else row
        for row in rows
    ]
    named.sort(key=lambda row: row["attack"] not in (NONE, SILENT))
    columns, body = pivot(named, "rule", setting, lambda cell: worst_cell(cell, attacks))
    titles = (f"{each:.0%} attack" if isinstance(each, float) else each for each in columns)
    by_rule = grouped(named, "rule")
    lines = [[*line, str(len(grouped(by_rule[line[0]], "seed")))] for line in body]
    return ["Rule", *titles, "Seeds"], lines
