"""Training while the attackers' share changes: a fixed ε against the search."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from fedrobust import SoSA
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.adversary import Tracker
from fedrobust.lab.federation import Federation
from fedrobust.lab.tasks.digits import DigitsTask

from ..runner import Row
from ..summaries import grouped, markdown_table, panels, skew_name, worst_accuracy
from ._setting import CLIENTS, MOMENTUM

_SCHEDULE = (0, 2, 7, 1, 5)  # attackers in each fifth of the run
_RULES = ("told", "auto", "0.1", "0.45", "FedAvg")


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    skews, seeds = ((1.0,), 1) if quick else ((1.0, 0.1), 3)
    for skew, rule, seed in product(skews, _RULES, range(seeds)):
        name = rule if rule.isalpha() else f"assume {rule}"
        yield {
            "skew": skew,
            "rule": name,
            "seed": first_seed + seed,
            "rounds": 20 if quick else 150,
        }


def _attackers(step: int, rounds: int) -> int:
    return _SCHEDULE[step * len(_SCHEDULE) // rounds]


def measure(skew: float, rule: str, seed: int, rounds: int) -> Row:
    task = DigitsTask(CLIENTS, skew, seed, momentum=MOMENTUM)
    adversary = Tracker("ipm", lambda each: range(_attackers(each - 1, rounds)), seed)
    federation = Federation(task, adversary)
    # In each round, the ε that the rule took for each strength that the attackers tried.
    chosen: list[list[float]] = [[] for _ in range(rounds)]

    def aggregate(updates: Matrix) -> Vector:
        if rule == "FedAvg":
            return np.asarray(updates.mean(axis=0))
        step = federation.run.rounds_done
        fixed = {"told": _attackers(step, rounds) / CLIENTS, "assume 0.1": 0.1, "assume 0.45": 0.45}
        estimate = SoSA(fixed.get(rule, "auto"))(updates)
        chosen[step].append(estimate.epsilon)
        return estimate.mean

    scores = federation.train(aggregate, rounds, score_every=10).scores
    curve = [100 * score for server_round, score in scores.items() if server_round]
    return {
        "accuracy": curve[-1],
        "curve": " ".join(f"{value:.1f}" for value in curve),
        "chosen": " ".join(f"{np.median(each or [0]):.3g}" for each in chosen),
    }


def _mean_series(rows: list[Row], column: str) -> Vector:
    return np.asarray(np.array([row[column].split() for row in rows], float).mean(axis=0))


def present(rows: list[Row], picture: Path) -> str:
    by_skew, rounds, body = grouped(rows, "skew"), rows[0]["rounds"], []
    with panels(picture, len(by_skew) + 1, 3, (3.8, 3)) as (*all_axes, shares):
        truth = [_attackers(step, rounds) / CLIENTS for step in range(rounds)]
        shares.plot(truth, color="black", label="true share")
        for axes, (skew, cell) in zip(all_axes, by_skew.items(), strict=True):
            by_rule = grouped(cell, "rule")
            for rule, each in by_rule.items():
                axes.plot(range(10, rounds + 1, 10), _mean_series(each, "curve"), label=rule)
            axes.set(title=skew_name(skew), xlabel="round", ylabel="accuracy, %")
            shares.plot(_mean_series(by_rule["auto"], "chosen"), label=f"auto, {skew_name(skew)}")
            finals = ("{:.1f} ± {:.1f}".format(*worst_accuracy(each)) for each in by_rule.values())
            body.append([skew_name(skew), *finals])
        shares.set(title="ε", xlabel="round")
        shares.legend(fontsize=8)
        all_axes[0].legend(fontsize=8)
    return markdown_table(["Skew", *by_rule], body) + "\n\n" + _shortfall(rows)


def _shortfall(rows: list[Row]) -> str:
    """How often the search allows for fewer attackers than there are."""
    rounds = [
        (_attackers(step, row["rounds"]), most_corrupt(float(epsilon), CLIENTS))
        for row in grouped(rows, "rule")["auto"]
        for step, epsilon in enumerate(row["chosen"].split())
    ]
    present, allowed = np.array(rounds).T
    is_short = allowed < present
    return (
        f'"auto" allows for too few attackers in {is_short[present > 0].mean():.0%} of the '
        f"attacked rounds, and {is_short[present == present.max()].mean():.0%} of the worst."
    )
