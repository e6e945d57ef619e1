"""Attackers who try to have an honest site named, with a plot against each sign."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.lab.attacks.scene import unit

from ..contest import SHARE
from ..runner import Row
from ..summaries import grouped, markdown_table
from ._random_federations import RandomFederation, draw_plan
from .calibration import UNSEEN, suspects

_SEEDS, _SITES, _ROUNDS = 25, 10, 40
_LEVERAGE = 1 / SHARE  # by which the attackers must overshoot to set the plain mean


@dataclass(frozen=True)
class _Known:
    """The attackers see this round's honest steps before they answer."""

    victim: Vector
    change: Vector  # of the victim's step since the last round
    mean: Vector  # of the honest steps
    rest: Vector  # the same without the victim's

    def steered(self, direction: Vector) -> Vector:
        """The reply that turns the plain mean this way."""
        return np.asarray(
            self.mean + _LEVERAGE * (np.linalg.norm(self.mean) * unit(direction) - self.mean)
        )

    def pushed(self, direction: Vector) -> Vector:
        """A reply so near the others that it keeps its weight."""
        return np.asarray(self.mean + np.linalg.norm(self.victim - self.mean) * unit(direction))


# By name: the finding that the victim is to get, and the attackers' reply.
PLOTS: dict[str, tuple[str, Callable[[_Known], Vector]]] = {
    "Steer the model along its step": ("replay", lambda k: k.steered(k.victim)),
    "Copy its step": ("replay", lambda k: k.victim),
    "Cancel its step": ("reversed", lambda k: 2 * k.mean - k.victim),
    "Push the way its step is changing": ("reversed", lambda k: k.pushed(k.change)),
    "Push where it responds most": ("ignores-model", lambda k: k.pushed(-k.change)),
    "Resemble all steps but its own": ("unrelated", lambda k: 2 * k.rest),
    "Stall the model": ("steady-signs", lambda k: (1 - _LEVERAGE) * k.mean),
    "Shorten the usual step": ("huge-step", lambda k: k.rest / 100),
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for seed, plot in product(range(1 if quick else _SEEDS), [*PLOTS][: 1 if quick else None]):
        yield {"plot": plot, "seed": UNSEEN + first_seed + seed}


def measure(plot: str, seed: int) -> Row:
    """The last sites attack. Their victim is the site that stood furthest out in round 1."""
    plan = replace(draw_plan(seed), sites=_SITES, sampled=_SITES, rounds=_ROUNDS, mode="vote")
    federation = RandomFederation(replace(plan, late=0, dropout=0), seed)
    honest = range(round((1 - SHARE) * _SITES))
    before: dict[int, Vector] = {}

    def tamper(steps: dict[int, Vector]) -> dict[int, Vector]:
        total = np.sum([steps[site] for site in honest], axis=0)
        mean = total / len(honest)
        site = max(before or honest, key=lambda site: np.linalg.norm(steps[site] - mean))
        change, before[site] = steps[site] - before.get(site, mean), steps[site]
        known = _Known(steps[site], change, mean, (total - steps[site]) / (len(honest) - 1))
        return dict.fromkeys(steps.keys() - honest, PLOTS[plot][1](known))

    accused = suspects(federation, tamper)
    return {"accused": " ".join(accused[site] for site in honest if site in accused)}


def present(rows: list[Row]) -> str:
    body = [
        [plot, f"`{PLOTS[plot][0]}`", f"{sum(bool(row['accused']) for row in each)} of {len(each)}"]
        for plot, each in grouped(rows, "plot").items()
    ]
    return markdown_table(["The attackers' plot", "Aimed at", "Runs with an honest suspect"], body)
