"""Attackers who move freely: each rule's worst error found, beside the least possible bound."""

from collections.abc import Iterator
from itertools import product
from statistics import fmean

import numpy as np

from fedrobust.estimation.arrays import Matrix
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.free import free_search
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.attacks.worst import ALL_FAMILIES
from fedrobust.lab.peers import PEERS, applies
from fedrobust.lab.rules import OURS, make_rule

from ..populations import OUTPUT_LAYER, POPULATIONS
from ..runner import Row
from ..summaries import grouped, markdown_table, means

_CLIENTS = 20
_MNIST = "MNIST, Dirichlet 0.1"
_DATA = ("Gaussian, d ≫ N", "log-normal", _MNIST)
_SHARES = (0.1, 0.2, 0.4)
_RULES = (*(name for name in PEERS if name != "FedAvg"), OURS)  # FedAvg's error has no bound.


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = [("log-normal", 0.2)] if quick else product(_DATA, _SHARES)
    rules = ("FedMedian", "CAF", OURS) if quick else _RULES
    for (data, epsilon), rule in product(cells, rules):
        if applies(rule, _CLIENTS, most_corrupt(epsilon, _CLIENTS)):
            cell = {"data": data, "epsilon": epsilon, "rule": rule}
            yield cell | {"seed": first_seed, "trials": 100 if quick else 1500}


def measure(data: str, epsilon: float, rule: str, seed: int, trials: int) -> Row:
    """Errors in honest spreads: with no attack, under the best known, and after the search."""
    attackers, rng = most_corrupt(epsilon, _CLIENTS), np.random.default_rng(seed)
    updates = POPULATIONS[data](_CLIENTS, rng)
    if data == _MNIST:  # The output layer alone keeps the search affordable.
        updates = updates[:, -OUTPUT_LAYER:]
    scene = Scene(updates[attackers:], updates[:attackers], rng)
    aggregate = make_rule(rule, epsilon)

    def error(forged: Matrix) -> float:
        estimate = aggregate(np.vstack([scene.honest, forged]))
        return float(np.linalg.norm(estimate - scene.mean)) / scene.spread

    families = ALL_FAMILIES if trials > 100 else [("hide-top", "none")]
    _, worst, known = free_search(scene, error, families, trials)
    everyone = Scene(updates, updates[:0], rng)
    calm = float(np.linalg.norm(aggregate(updates) - everyone.mean)) / everyone.spread
    return {"calm_error": calm, "known_error": known, "worst_error": worst}


def _rho(epsilon: float) -> float:
    """No rule can promise a smaller error on all data."""
    attackers = most_corrupt(epsilon, _CLIENTS)
    return float((attackers / (_CLIENTS - 2 * attackers)) ** 0.5)


def present(rows: list[Row]) -> str:
    shares = list(grouped(rows, "epsilon"))
    body = []
    for rule, each in grouped(rows, "rule").items():
        worst = {e: max(r["worst_error"] for r in v) for e, v in grouped(each, "epsilon").items()}
        over_rho = max(error / _rho(epsilon) for epsilon, error in worst.items())
        calm = fmean(row["calm_error"] for row in each)
        errors = (f"{worst[e]:.2f}" if e in worst else "–" for e in shares)
        body.append([rule, *errors, f"{over_rho:.2f}", f"{calm:.2f}"])
    body.sort(key=lambda line: float(line[-2]))
    header = ["Rule", *(f"ε = {e:g}" for e in shares), "÷ ρ, at most", "No attack"]
    table = markdown_table(header, [["ρ", *(f"{_rho(e):.2f}" for e in shares), "", ""], *body])
    return "\n".join([table, "", *_losses(rows)])


def _losses(rows: list[Row]) -> Iterator[str]:
    for (data, epsilon), cell in grouped(rows, "data", "epsilon").items():
        errors = means(cell, "worst_error", "rule")
        if OURS in errors and (best := min(errors, key=errors.__getitem__)) != OURS:
            found = f"{best} has {errors[best]:.2f}, and {OURS} {errors[OURS]:.2f}"
            yield f"- On {data} at ε = {epsilon:g}, {found}."
