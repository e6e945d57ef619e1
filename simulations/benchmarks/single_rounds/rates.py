"""The paper's rates: worst error against ε, n, α and N, beside √(ε/n) + √α + √(d/nN)."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedrobust.estimation.arrays import Mask
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.scene import Rule
from fedrobust.lab.attacks.worst import worst_batch_error
from fedrobust.lab.rules import OURS, OURS_B, make_rule

from ..runner import Row
from ..summaries import grouped, markdown_table, means

HEAVY, HARD = "Student-t(3)", "lower bound"
_POOLED = "CAF pooled"
_SYMBOLS = {"epsilon": "ε", "samples": "n", "alpha": "α", "clients": "N"}
_KEYS = ("epsilon", "samples", "alpha", "clients", "dimension")
# For each swept setting: its values, and the values of all _KEYS meanwhile. Those are chosen so
# that the swept setting's term is the largest in the paper's rate.
_SWEEPS: dict[str, tuple[tuple[float, ...], tuple[float, ...]]] = {
    "epsilon": ((0.01, 0.02, 0.04, 0.08, 0.16, 0.32), (0, 16, 1e-5, 1000, 1)),
    "samples": ((4, 16, 64, 256), (0.2, 0, 1e-5, 100, 1)),
    "alpha": ((0.01, 0.02, 0.04, 0.08, 0.16, 0.32), (0.02, 400, 0, 50, 1)),
    "clients": ((50, 100, 200, 400, 800), (0.02, 10, 1e-5, 0, 100)),
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for (sweep, (values, others)), data in product(_SWEEPS.items(), (HEAVY, HARD)):
        if (sweep, data) == ("clients", HARD) or (quick and sweep != "samples"):
            continue  # The lower-bound instances have no term in N.
        rules = (OURS, OURS_B, _POOLED) if sweep == "samples" else (OURS, OURS_B)
        for rule, value in product(rules, values[: 2 if quick else None]):
            cell = dict(zip(_KEYS, others, strict=True)) | {sweep: value}
            yield {"sweep": sweep, "data": data, "rule": rule, **cell, "seed": first_seed}


def measure(
    sweep: str,
    data: str,
    rule: str,
    epsilon: float,
    samples: int,
    alpha: float,
    clients: int,
    dimension: int,
    seed: int,
) -> Row:
    """The distance to the distribution's own mean."""
    rng, shape = np.random.default_rng(seed), (clients, samples, dimension)
    aggregate = make_rule(rule, epsilon, alpha)
    attackers, poisoned = most_corrupt(epsilon, clients), int(alpha * samples)
    if data == HARD:
        rarity = alpha if sweep == "alpha" else epsilon / samples
        rare = rng.random(shape) < rarity
        return {"worst_error": _on_both_hypotheses(aggregate, rare, rarity, attackers, poisoned)}
    truth = np.full(dimension, 3.0)
    batches = truth + rng.standard_t(3, shape) / 3**0.5
    if rule == OURS:  # For SoS-A, α shifts the honest clients, here the way the attackers push.
        batches, poisoned = batches - (alpha / dimension) ** 0.5, 0
    return {"worst_error": worst_batch_error(batches, attackers, poisoned, aggregate, truth)[0]}


def _on_both_hypotheses(
    rule: Rule, rare: Mask, rarity: float, attackers: int, poisoned: int
) -> float:
    """A sample is 1/√p with probability p, and the adversary zeroes as many of these as it may.

    What is left could as well be corrupted zeros, so no rule is near both means, √p and 0.
    """
    rare = rare & (rare.cumsum(axis=1) > poisoned)
    rare[np.argsort(-rare.sum(axis=(1, 2)))[:attackers]] = False
    estimate = float(rule(rare / rarity**0.5)[0])
    return max(abs(estimate - rarity**0.5), abs(estimate))


def _slope(curve: dict[float, float]) -> str:
    return f"{np.polyfit(np.log([*curve]), np.log([*curve.values()]), 1)[0]:+.2f}"


def _with_rate(row: Row) -> Row:
    epsilon, samples, alpha, clients, dimension = (row[key] for key in _KEYS)
    sampling = (dimension / samples / clients) ** 0.5
    return row | {"rate": (epsilon / samples) ** 0.5 + alpha**0.5 + sampling}


def present(rows: list[Row]) -> str:
    sweeps, body = grouped(map(_with_rate, rows), "data", "sweep"), []
    for (data, sweep), cell in sorted(sweeps.items(), key=lambda pair: pair[0][0]):
        curves = {r: means(v, "worst_error", sweep) for r, v in grouped(cell, "rule").items()}
        rate = means(cell, "rate", sweep)
        slopes = (_slope(curves[r]) if r in curves else "–" for r in (OURS, OURS_B, _POOLED))
        excess = max(curves[r][x] / rate[x] for r in (OURS, OURS_B) for x in rate)
        body.append([data, _SYMBOLS[sweep], _slope(rate), *slopes, f"{excess:.2f}"])
    header = ["Data", "Against", "Paper's rate", OURS, OURS_B, _POOLED, "Ours ÷ rate, at most"]
    return markdown_table(header, body)
