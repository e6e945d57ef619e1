"""One round: each rule's worst error over all attacks, and its error with no attack."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.attacks.worst import worst_error
from fedrobust.lab.peers import applies
from fedrobust.lab.rules import OURS, RULES, make_rule

from ..populations import POPULATIONS
from ..runner import Row
from ..summaries import grouped, line_style, markdown_table, means, panels

# clients: (values of ε, seeds). With 10 clients, ε = 0.05 and 0.1 both mean one attacker.
_SIZES = {
    10: ((0.1, 0.2, 0.3, 0.4), 3),
    30: ((0.05, 0.1, 0.2, 0.3, 0.4), 3),
    100: ((0.05, 0.1, 0.2, 0.3, 0.4), 1),
    200: ((0.05, 0.2, 0.4), 1),
}
_QUICK_SIZES = {15: ((0.2,), 1)}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    populations = ["log-normal"] if quick else POPULATIONS
    for clients, (shares, seeds) in (_QUICK_SIZES if quick else _SIZES).items():
        for data, epsilon, seed, rule in product(populations, shares, range(seeds), RULES):
            if applies(rule, clients, most_corrupt(epsilon, clients)):
                cell = {"data": data, "clients": clients, "epsilon": epsilon}
                yield cell | {"seed": first_seed + seed, "rule": rule}


def measure(data: str, clients: int, epsilon: float, seed: int, rule: str) -> Row:
    attackers = most_corrupt(epsilon, clients)
    rng = np.random.default_rng([seed, clients, attackers])
    updates = POPULATIONS[data](clients, rng)
    aggregate = make_rule(rule, epsilon)
    error, attack = worst_error(Scene(updates[attackers:], updates[:attackers], rng), aggregate)
    everyone = Scene(updates, updates[:0], rng)
    calm = float(np.linalg.norm(aggregate(updates) - everyone.mean)) / everyone.spread
    return {"worst_error": error, "worst_attack": attack, "calm_error": calm}


def present(rows: list[Row], picture: Path) -> str:
    cell_keys = ("data", "clients", "epsilon")
    errors = {
        rule: means(each, "worst_error", *cell_keys) for rule, each in grouped(rows, "rule").items()
    }
    calm = means(rows, "calm_error", "rule")
    ours, rivals = errors[OURS], [rule for rule in errors if rule != OURS]

    def ratios(rule: str) -> list[float]:
        return [ours[cell] / error for cell, error in errors[rule].items()]

    by_rule = markdown_table(
        ["Rule", "Cells", "Worst error", "Ours ÷ it", "Cells it wins", "Error with no attack"],
        (
            [
                rule,
                len(errors[rule]),
                f"{geometric_mean(errors[rule].values()):.3f}",
                f"{geometric_mean(ratios(rule)):.2f}",
                sum(ratio > 1 for ratio in ratios(rule)),
                f"{calm[rule]:.3f}",
            ]
            for rule in sorted(errors, key=lambda rule: geometric_mean(errors[rule].values()))
        ),
    )
    best = {cell: min((errors[r].get(cell, np.inf), r) for r in rivals) for cell in ours}
    hardest = sorted(ours, key=lambda cell: best[cell][0] / ours[cell])[:6]
    by_cell = markdown_table(
        ["Data", "N", "ε", "Best peer", "Ours ÷ it"],
        ([*cell, best[cell][1], f"{ours[cell] / best[cell][0]:.3f}"] for cell in hardest),
    )
    _draw(rows, picture)
    return f"{by_rule}\n\n{by_cell}"


def _draw(rows: list[Row], picture: Path) -> None:
    sizes = list(grouped(rows, "clients"))
    shown = 30 if 30 in sizes else sizes[0]
    by_data = grouped(grouped(rows, "clients")[shown], "data")
    with panels(picture, len(by_data) + 1, 4, (2.9, 2.6)) as (*all_axes, key):
        for axes, (data, cells) in zip(all_axes, by_data.items(), strict=True):
            for rule, each in grouped(cells, "rule").items():
                if rule != "FedAvg":  # It has no bound.
                    curve = means(each, "worst_error", "epsilon")
                    axes.plot([*curve], [*curve.values()], ".-", label=rule, **line_style(rule))
            axes.set(title=data, xlabel="share of attackers, ε", yscale="log")
        for axes in all_axes[::4]:
            axes.set_ylabel("worst error, in honest spreads")
        key.legend(*axes.get_legend_handles_labels(), loc="center", title=f"{shown} clients")
        key.axis("off")
