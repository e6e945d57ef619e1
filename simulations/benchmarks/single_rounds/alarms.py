"""How often a fixed ε draws the warning of too many attackers: wrongly, and rightly."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from fedrobust import SoSA
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.catalogue import craft
from fedrobust.lab.attacks.scene import Scene

from ..populations import POPULATIONS
from ..runner import Row
from ..summaries import grouped, markdown_table, means, panels

_STRENGTH = 5.0  # the attackers' shift, in multiples of the distance up to which they can hide


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = product(POPULATIONS, (10, 30, 100), (0.1, 0.2))
    for data, clients, epsilon in [("log-normal", 10, 0.1)] if quick else cells:
        cell = {"data": data, "clients": clients, "epsilon": epsilon}
        yield cell | {"seed": first_seed, "rounds": 10 if quick else 100}


def measure(data: str, clients: int, epsilon: float, seed: int, rounds: int) -> Row:
    """Shares of rounds with a warning: with no attackers, and with twice as many as allowed."""
    rng, aggregator = np.random.default_rng(seed), SoSA(epsilon, "spectral")
    attackers = 2 * most_corrupt(epsilon, clients)
    false = true = 0
    for _ in range(rounds):
        updates = POPULATIONS[data](clients, rng)
        false += aggregator(updates).suggested_epsilon is not None
        scene = Scene(updates[attackers:], updates[:attackers], rng)
        updates[:attackers] = craft("hide-mean", scene, _STRENGTH)
        true += aggregator(updates).suggested_epsilon is not None
    return {"false": false / rounds, "true": true / rounds}


def present(rows: list[Row], picture: Path) -> str:
    false, true = means(rows, "false", "data"), means(rows, "true", "data")
    with panels(picture, 1, 1, (6, 3)) as (axes,):
        axes.plot([*false.values()], [*false], "o", label="no attackers")
        axes.plot([*true.values()], [*true], "s", label="twice too many")
        axes.set(xlabel="share of rounds with a warning")
        axes.legend()
    return markdown_table(
        ["Data", "False alarms", "In the worst cell", "True alarms"],
        (
            [
                data,
                f"{false[data]:.1%}",
                f"{max(r['false'] for r in each):.0%}",
                f"{true[data]:.0%}",
            ]
            for data, each in grouped(rows, "data").items()
        ),
    )
