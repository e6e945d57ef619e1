"""What `solver="sdp"` gains over `"spectral"` on the same rounds, and the time that it takes."""

import time
from collections.abc import Iterator
from itertools import product
from statistics import fmean, median
from typing import Literal

import numpy as np

from fedrobust import SoSA, SoSB
from fedrobust.estimation.arrays import Matrix
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.catalogue import craft
from fedrobust.lab.attacks.scene import Scene

from ..runner import Row
from ..summaries import grouped, markdown_table

_SHAPES = (
    *((clients, 1) for clients in (8, 12, 16, 20, 30, 40)),
    *((4, 4), (5, 4), (6, 5), (8, 5)),
)
_SOLVERS = ("spectral", "sdp")
_EPSILON = 0.2
_DIMENSIONS = (1000, 3)
# The attackers' shift, in multiples of the distance up to which they can hide. 0 is no attack.
_STRENGTHS = (0, 0.5, 1, 2, 8)


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for (clients, samples), solver in product(((5, 1), (3, 3)) if quick else _SHAPES, _SOLVERS):
        yield {"clients": clients, "samples": samples, "solver": solver, "seed": first_seed}


def _rounds(clients: int, samples: int, seed: int) -> Iterator[tuple[Matrix, Scene]]:
    rng, attackers = np.random.default_rng(seed), most_corrupt(_EPSILON, clients)
    for dimension, strength in product(_DIMENSIONS, _STRENGTHS):
        batches = rng.standard_normal((clients, samples, dimension))
        means = batches.mean(axis=1)
        scene = Scene(means[attackers:], means[:attackers], rng)
        if strength:
            batches[:attackers] += (craft("hide-top", scene, strength) - scene.own)[:, None]
        yield batches, scene


def measure(clients: int, samples: int, solver: Literal["spectral", "sdp"], seed: int) -> Row:
    """Means over ten rounds. Ratio and error are in honest spreads, and times in CPU seconds."""
    SoSA(solver=solver)(np.eye(3))  # so that importing cvxpy is not timed
    aggregator = SoSA(_EPSILON, solver) if samples == 1 else SoSB(_EPSILON, solver=solver)
    seconds, ratios, errors, fallbacks = [], [], [], 0
    for batches, scene in _rounds(clients, samples, seed):
        start = time.process_time()
        estimate = aggregator(batches)
        seconds.append(time.process_time() - start)
        ratios.append(estimate.certificate.ratio)
        errors.append(float(np.linalg.norm(estimate.mean - scene.mean)) / scene.spread)
        fallbacks += estimate.solver != solver
    times = {"median": median(seconds), "longest": max(seconds)}
    return {"ratio": fmean(ratios), "error": fmean(errors), **times, "fallbacks": fallbacks}


def present(rows: list[Row]) -> str:
    rows = [row | {"system": "SoS-A" if row["samples"] == 1 else "SoS-B"} for row in rows]
    columns = ("ratio", "error", "median", "longest")
    body = []
    for (system, clients, samples), pair in grouped(rows, "system", "clients", "samples").items():
        attackers = most_corrupt(_EPSILON, clients)
        rho = (attackers / (clients - 2 * attackers)) ** 0.5
        cells = [" → ".join(f"{row[c]:.3f}" for row in pair) for c in columns]
        body.append([system, f"{clients} × {samples}", f"{rho:.3f}", *cells])
    header = ["Aggregator", "N × n", "ρ", "Ratio", "Error", "Median, s", "Longest, s"]
    fallbacks = sum(row["fallbacks"] for row in rows)
    return (
        f"Each cell reads spectral → sdp.\n\n{markdown_table(header, body)}\n\n"
        f"Rounds that fell back on the spectral solver: {fallbacks}"
    )
