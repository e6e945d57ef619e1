"""The README's table, from the stored results of several benchmarks."""

import math
from collections.abc import Callable
from statistics import fmean

from scipy import stats

from fedrobust.lab.attacks.adversary import SILENT
from fedrobust.lab.rules import OURS

from .contest import NONE, RULES, SHARE
from .runner import Row
from .summaries import grouped, markdown_table, with_error, worst_by_seed

# Each line's benchmark, and which of its rows. Ours is `FedRobust()` unless the title says more.
_LINES: dict[str, tuple[str, Row]] = {
    "Fashion-MNIST CNN, one site with ten times the data of four others": (
        "unequal",
        {"sites": "one-large", "skew": math.inf, "model": "cnn"},
    ),
    "Fashion-MNIST MLP, 20 unequal sites, false claims of size": ("unequal", {"sites": "twenty"}),
    "Fashion-MNIST CNN, 10 of 100 sites a round": ("fashion", {"share": SHARE}),
    "The same, with 35% attacking; `epsilon=0.35` given": ("fashion", {"share": 0.35}),
    "Smartwatches of ten people": ("smartwatch", {}),
    "LoRA on a pretrained transformer": ("lora", {}),
    "MNIST, heavily skewed": ("training", {"attackers": 3}),
    "The same, with 6 of 16 attacking; `epsilon=0.375` given": ("training", {"attackers": 6}),
}
_HEADER = (
    *("Setting", "FedAvg, no attack", "Ours, no attack", "Ours, attacked"),
    *("Best other rule, attacked", "Our lead", "Attacks", "Seeds"),
)
_CONFIDENCE = 0.95


def lead(ours: list[Row], theirs: list[Row]) -> str:
    """The mean difference on the seeds that both have, if a paired t-test tells it from 0."""
    our_worst, their_worst = worst_by_seed(ours), worst_by_seed(theirs)
    gaps = [our_worst[seed] - their_worst[seed] for seed in our_worst.keys() & their_worst.keys()]
    if len(gaps) < 2:
        return "–"
    error = stats.t.ppf((1 + _CONFIDENCE) / 2, len(gaps) - 1) * stats.sem(gaps)
    return f"{fmean(gaps):+.1f}" if abs(fmean(gaps)) > error else "within the error"


def _line(rows: list[Row]) -> list[object]:
    calm = grouped((row for row in rows if row["attack"] == NONE), "rule")
    attacked = grouped((row for row in rows if row["attack"] not in (NONE, SILENT)), "rule")
    ours, peers = attacked.get(OURS, []), [attacked.get(r, []) for r in RULES if r != OURS]
    best = max(filter(None, peers), key=lambda p: fmean(worst_by_seed(p).values()), default=[])
    cells = (calm.get("FedAvg", []), calm.get(OURS, []), ours, best)
    seeds = sorted({len(worst_by_seed(cell)) for cell in cells if cell})
    return [
        *(with_error(cell) if cell else "–" for cell in cells),
        lead(ours, best),
        len(grouped(best, "attack")) or "–",  # Ours meets these, and disguised forms of some.
        " to ".join(map(str, dict.fromkeys(seeds[:1] + seeds[-1:]))) or "–",
    ]


def headline(rows_of: Callable[[str], list[Row]]) -> str:
    """A line that has no stored result is left out."""
    body = []
    for title, (name, which) in _LINES.items():
        if rows := [row for row in rows_of(name) if row.items() >= which.items()]:
            body.append([title, *_line(rows)])
    return markdown_table(_HEADER, body)
