"""What the workloads share: the rules, one run of one of them, and the table and picture."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import BarContainer

from fedrobust import FedRobust, SoSB
from fedrobust.estimation.arrays import Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.adversary import SILENT, Adversary, Poisoner, Tracker
from fedrobust.lab.federation import Federation, Run
from fedrobust.lab.rules import BATCH_RULES, OURS, OURS_B, make_rule, peer_strategy
from fedrobust.lab.tasks.task import Task

from ..runner import Row
from ..summaries import grouped, markdown_table, panels, worst_accuracy

SHARE = 0.2  # of the clients attack
SEEDS = 3
NONE, HONEST_ONLY = "none", "Honest only"
GUARDED = "SoS-A, guard on"
ALL_OURS = (OURS, OURS_B, GUARDED)
RULES = (
    *("FedAvg", "FedMedian", "FedTrimmedAvg", "MultiKrum"),
    *("GeoMedian", "ARC+NNM+TM", "Centred clipping", "CAF", OURS),
)
_SCORED = 5  # A run's score is the mean of its last few rounds', as one alone is noisy.


def cases(
    rules: Sequence[str], attacks: Sequence[str], quick: bool, first_seed: int
) -> Iterator[Row]:
    """Each rule with no attack and under each attack, and FedAvg on the honest clients alone.

    A quick run has the first attack, and the first and the last rule.
    """
    rules, attacks = ((rules[0], rules[-1]), attacks[:1]) if quick else (rules, attacks)
    pairs = [(HONEST_ONLY, SILENT), *product(rules, (NONE, *attacks))]
    for seed, (rule, attack) in product(range(1 if quick else SEEDS), pairs):
        yield {"rule": rule, "attack": attack, "seed": first_seed + seed}


def adversary(attack: str, attackers: Collection[int], seed: int) -> Adversary | None:
    """An attack without a strength adapts its strength to the rule in every round."""
    if attack in (NONE, SILENT):
        return None if attack == NONE else Adversary(SILENT, attackers)
    return Tracker(attack, attackers, seed)


def last_models(
    task: Task,
    rule: str,
    attack: Adversary | None,
    seed: int,
    rounds: int,
    *,
    sampled: int | None = None,
    told: float = SHARE,
    alpha: float = 0.0,
    poisoner: Poisoner | None = None,
) -> list[Vector]:
    """Train, and return the last few global models. A peer is `told` a share of attackers."""
    federation = Federation(
        task,
        attack,
        sampled=sampled,
        poisoner=poisoner,
        averaged=rule not in BATCH_RULES,
        seed=seed,
    )
    models: list[Vector] = []

    def keep(run: Run) -> None:
        models.append(run.flat_model)

    if rule in ALL_OURS:
        aggregator = SoSB(alpha=alpha) if rule == OURS_B else None
        ours = FedRobust(aggregator, backdoor_guard=rule == GUARDED)
        federation.train(ours, rounds, observer=keep, score_every=rounds)
    else:
        name, heard = "FedAvg" if rule == HONEST_ONLY else rule, sampled or task.clients
        function = make_rule(name, told, alpha, federation)
        peer = peer_strategy(name, heard, most_corrupt(told, heard), function)
        federation.train(peer, rounds, probe=function, observer=keep, score_every=rounds)
    return models[-_SCORED:]


def percent(score: Callable[[Vector], object], models: list[Vector]) -> float:
    return 100 * float(np.mean(np.array([*map(score, models)])))


def _calm_and_attacked(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    calm = [row for row in rows if row["attack"] in (NONE, SILENT)]
    return calm, [row for row in rows if row not in calm]


def _cell(rows: list[Row]) -> str:
    return "{:.1f} ± {:.1f}".format(*worst_accuracy(rows)) if rows else "–"


def table(rows: list[Row], attacks: Mapping[str, str]) -> str:
    """A line for each rule. `attacks` has each attack's heading."""
    shown = [attack for attack in attacks if attack in grouped(rows, "attack")]
    body = []
    for rule, each in grouped(rows, "rule").items():
        calm, attacked = _calm_and_attacked(each)
        by_attack = grouped(attacked, "attack")
        singles = (f"{worst_accuracy(by_attack[a])[0]:.1f}" if by_attack else "–" for a in shown)
        body.append([rule, _cell(calm), _cell(attacked), *singles])
    return markdown_table(["Rule", "No attack", "Worst attack", *map(attacks.get, shown)], body)


def mark_ours(axes: Axes, bars: BarContainer, rules: list[str]) -> None:
    """Name each rule's bar, and make fedrobust's stand out."""
    axes.set_yticks(range(len(rules)), [f"fedrobust: {r}" if r in ALL_OURS else r for r in rules])
    for bar, label, rule in zip(bars, axes.get_yticklabels(), rules, strict=True):
        bar.set_color("#f28e2b" if rule in ALL_OURS else "#b4bfc9")
        label.set_fontweight("bold" if rule in ALL_OURS else "normal")


def _bars(axes: Axes, rows: list[Row]) -> None:
    by_rule = {rule: _calm_and_attacked(each) for rule, each in grouped(rows, "rule").items()}
    alone = worst_accuracy(by_rule.pop(HONEST_ONLY)[0])[0]
    worst = {rule: worst_accuracy(attacked) for rule, (_, attacked) in by_rule.items()}
    rules = sorted(worst, key=lambda rule: worst[rule])
    heights, errors = zip(*map(worst.__getitem__, rules), strict=True)
    places = np.arange(len(rules))
    bars = axes.barh(places, heights, xerr=errors, label="worst attack, ± standard error")
    mark_ours(axes, bars, rules)
    axes.bar_label(bars, fmt="%.1f", label_type="center")
    calm = [worst_accuracy(by_rule[rule][0])[0] for rule in rules]
    axes.plot(calm, places, "k.", label="no attack")
    axes.axvline(alone, color="black", linestyle=":", label="honest clients alone")
    axes.set(xlim=(0, 100), xlabel="test accuracy, %")


def draw(picture: Path, rows_by_title: Mapping[str, list[Row]]) -> None:
    with panels(picture, len(rows_by_title), 2, (7.0, 4.2)) as all_axes:
        for axes, (title, rows) in zip(all_axes, rows_by_title.items(), strict=True):
            _bars(axes, rows)
            axes.set_title(title)
        all_axes[0].legend(loc="upper center", bbox_to_anchor=(0.42, -0.14), ncols=3, fontsize=9)
