"""Sites of very different sizes on Fashion-MNIST: all honest, and with false claims of size."""

import math
from collections.abc import Iterator
from itertools import product
from statistics import fmean, median

import numpy as np

from fedrobust.lab.attacks.adversary import AGAINST, FOR, HONEST, SILENT, Adversary
from fedrobust.lab.rules import OURS

from ...workloads.fashion import FashionTask
from .. import contest
from ..contest import CAPPED, NONE
from ..runner import HONEST_ONLY, Row
from ..summaries import grouped, markdown_table, pivot, skew_name

ONE_LARGE, TWENTY = "one-large", "twenty"
_SIZES = {
    ONE_LARGE: (2000, *[200] * 4),
    "eight": (3000, 1000, 500, 300, 200, 120, 80, 60),
    "three-times": (900, *[300] * 4),
    TWENTY: tuple(np.geomspace(800, 40, 20).round().astype(int).tolist()),
}
_TITLES = {
    ONE_LARGE: "2,000 and four of 200",
    "eight": "Eight, from 3,000 to 60",
    "three-times": "900 and four of 300",
}
_ROUNDS, _SKEW, _ATTACKED_SKEW = 12, 0.5, 0.3
# By model. Under skew, the gap to FedAvg moves by five points from seed to seed.
_SEEDS = {"mlp": 10, "cnn": contest.HEADLINE_SEEDS}
_PEERS = ("ARC+NNM+TM", "CAF")
ATTACKS = {"label-flip": "Flipped labels", "cancel": "Cancel the largest site"}
_TRUE, _LARGEST, _ENOUGH = "true", "largest", "enough"
_CLAIMS = {_LARGEST: "The largest", _ENOUGH: "Just enough"}
_JUST_ENOUGH = 1.6  # times the median claim: a little more than it takes to start a vote
_KEYS = ("sites", "skew", "model", "rule", "attack", "claim", "vote")
_CALM = (NONE, _TRUE, HONEST)
_RULE_TITLES = {OURS: "Default", CAPPED: "`examples_cap=10`"}


def _honest_cells() -> Iterator[tuple[object, ...]]:
    for setting in product(_TITLES, (math.inf, _SKEW), _SEEDS):
        for rule in ("FedAvg", OURS, "strict"):
            yield *setting, rule, *_CALM


def _attacked_cells() -> Iterator[tuple[object, ...]]:
    """Only the default holds a vote, and the peers ignore the claims too."""
    cells: list[tuple[str, ...]] = [(rule, *_CALM) for rule in ("FedAvg", OURS, "strict", CAPPED)]
    cells += [(HONEST_ONLY, SILENT, _TRUE, HONEST)]
    cells += product([OURS], ATTACKS, _CLAIMS, (FOR, AGAINST))
    cells += product(("strict", CAPPED), ATTACKS, _CLAIMS, [FOR])
    cells += product(_PEERS, ATTACKS, [_LARGEST], [FOR])
    return ((TWENTY, _ATTACKED_SKEW, "mlp", *cell) for cell in cells)


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for seed in range(1 if quick else max(_SEEDS.values())):
        cells = [*_honest_cells(), *_attacked_cells()]
        if quick:
            cells = [(ONE_LARGE, math.inf, "mlp", r, *_CALM) for r in ("FedAvg", OURS, "strict")]
            attack = ("label-flip", _LARGEST, FOR)
            cells += [(TWENTY, _ATTACKED_SKEW, "mlp", r, *attack) for r in (OURS, "strict")]
        for cell in cells:
            job = dict(zip(_KEYS, cell, strict=True))
            if seed < _SEEDS[str(job["model"])]:
                yield job | {"seed": first_seed + seed, "rounds": 4 if quick else _ROUNDS}


def _claimed(claim: str, honest_sizes: list[int], attackers: int) -> int | None:
    if claim == _ENOUGH:  # The attackers' own claims raise the median.
        return math.ceil(_JUST_ENOUGH * median([*honest_sizes, *[math.inf] * attackers]))
    return max(honest_sizes) + 1 if claim == _LARGEST else None


def measure(
    sites: str,
    skew: float,
    model: str,
    rule: str,
    attack: str,
    claim: str,
    vote: str,
    seed: int,
    rounds: int,
) -> Row:
    """Site 0 is the largest, and is always honest."""
    sizes, attackers, adversary = _SIZES[sites], [], None
    task = FashionTask(sizes, skew, seed, network=model)
    task.batch_size, task.momentum = 32, 0.9  # as in Flower's quickstart
    task.learning_rate = 0.05 if sites == TWENTY else 0.01  # Twenty small sites make few steps.
    if attack != NONE:
        others = np.random.default_rng(seed).permutation(range(1, len(sizes)))
        attackers = others[: round(contest.SHARE * len(sizes))].tolist()
        honest_sizes = [size for site, size in enumerate(sizes) if site not in attackers]
        claimed = _claimed(claim, honest_sizes, len(attackers))
        adversary = Adversary(attack, attackers, victim=0, claim=claimed, vote=vote, seed=seed)
    trial = contest.play(task, rule, adversary, seed, rounds)
    votes = [report.vote for report in trial.reports.values() if report.vote]
    return {
        "accuracy": trial.percent(task.accuracy),
        "accused": len(trial.ever(contest.is_suspect).difference(attackers)),
        "votes": len(votes),
        "offers_applied": sum(each.applied == "offer" for each in votes),
        # FedAvg, too, would have each node evaluate once a round.
        "extra_evaluations": max(trial.evaluations / (len(sizes) * rounds) - 1, 0.0),
    }


def _mean(rows: list[Row], column: str = "accuracy", style: str = ".1f") -> str:
    return format(fmean(row[column] for row in rows), style) if rows else "–"


def _honest_table(rows: list[Row]) -> str:
    body = []
    for (sites, skew, model), each in grouped(rows, "sites", "skew", "model").items():
        by_rule = grouped(each, "rule")
        ours = by_rule.get(OURS, [])
        accuracies = (_mean(by_rule.get(rule, [])) for rule in ("FedAvg", OURS, "strict"))
        accused = sum(row["accused"] for row in ours) if ours else "–"
        setting = (_TITLES[sites], skew_name(skew), model.upper())
        body.append([*setting, *accuracies, accused, _mean(ours, "extra_evaluations", ".2f")])
    header = ["Sites' rows", "Labels", "Model", "FedAvg", "Default", "strict"]
    return markdown_table([*header, "Honest suspects", "Extra evaluations a round"], body)


def _attacked_table(rows: list[Row]) -> str:
    def titled(row: Row) -> Row:
        column = _RULE_TITLES.get(row["rule"], row["rule"])
        if row["attack"] not in ATTACKS:
            is_alone = row["rule"] == HONEST_ONLY
            title = "Attackers absent" if is_alone else "No attack"
            return row | {"line": title, "column": "FedAvg" if is_alone else column}
        line = f"{ATTACKS[row['attack']]}; claim: {_CLAIMS[row['claim']].lower()}"
        is_against = row["vote"] == AGAINST
        return row | {"line": line, "column": f"{column}, voting against" if is_against else column}

    columns, body = pivot([*map(titled, rows)], "line", "column", _mean)
    return markdown_table(["Twenty sites", *columns], body)


def present(rows: list[Row]) -> str:
    honest, attacked = ([r for r in rows if (r["sites"] == TWENTY) == x] for x in (False, True))
    return f"{_honest_table(honest)}\n\n{_attacked_table(attacked)}"
