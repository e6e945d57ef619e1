"""The time that the SDP takes, which sets its size limits."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

import numpy as np

from fedrobust import SoSA, SoSB

from ..runner import Row
from ..summaries import grouped, markdown_table, panels

_SHAPES = (
    *((clients, 1) for clients in (8, 12, 16, 20, 30, 40)),
    *((4, 4), (5, 4), (6, 5), (8, 5), (8, 8)),
)


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for clients, samples in ((5, 1), (3, 3)) if quick else _SHAPES:
        yield {"clients": clients, "samples": samples, "seed": first_seed}


def measure(clients: int, samples: int, seed: int) -> Row:
    """Seven rounds with d ≫ N, the slowest case, and attackers ever further out."""
    rng = np.random.default_rng(seed)
    SoSA(solver="sdp")(rng.random((3, 2)))  # Loads cvxpy.
    aggregator = SoSA(solver="sdp") if samples == 1 else SoSB(solver="sdp")
    seconds, fallbacks = [], 0
    for distance in (0, 0, 10, 20, 40, 80, 160):
        batches = rng.standard_normal((clients, samples, 1000))
        batches[: max(clients // 5, 1), :, 0] += distance
        start = time.perf_counter()
        fallbacks += aggregator(batches).solver != "sdp"
        seconds.append(time.perf_counter() - start)
    first, *later = seconds
    return {"first": first, "median": median(later), "longest": max(later), "fallbacks": fallbacks}


def present(rows: list[Row], picture: Path) -> str:
    systems = grouped((r | {"system": f"SoS-{'AB'[r['samples'] > 1]}"} for r in rows), "system")
    with panels(picture, 1, 1, (4.5, 3.2)) as (axes,):
        for system, each in systems.items():
            sizes = [row["clients"] * row["samples"] for row in each]
            axes.semilogy(sizes, [row["median"] for row in each], "o-", label=system)
        axes.set(xlabel="samples in all", ylabel="seconds a round")
        axes.legend()
    columns = ("first", "median", "longest")
    table = markdown_table(
        ["Aggregator", "N × n", *(f"{column}, s" for column in columns)],
        (
            [system, "{clients} × {samples}".format(**row), *(f"{row[c]:.2g}" for c in columns)]
            for system, each in systems.items()
            for row in each
        ),
    )
    fallbacks = sum(row["fallbacks"] for row in rows)
    return f"{table}\n\nRounds that fell back on the spectral solver: {fallbacks}"
