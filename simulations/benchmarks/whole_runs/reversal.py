"""Reversed steps on very skewed data, where they lie no further out than honest ones."""

from collections.abc import Iterator
from itertools import product
from statistics import fmean

from fedrobust.lab.attacks.adversary import SILENT
from fedrobust.lab.rules import OURS
from fedrobust.lab.tasks.digits import DigitsTask

from .. import contest
from ..contest import NONE, is_suspect
from ..runner import HONEST_ONLY, Row
from ..summaries import grouped, markdown_table, pivot

_SETTINGS = ((5, 5), (10, 10), (20, 20), (10, 40))  # nodes sampled, and nodes in all
_DIRICHLET, _ROUNDS, _LOCAL_STEPS, _LEARNING_RATE = 0.1, 40, 5, 0.1
_ATTACKS = {
    SILENT: HONEST_ONLY,
    NONE: "No attack",
    "sign-flip@1": "× −1",
    "sign-flip@3": "× −3",
    "ipm": "IPM",
    "ipm/faint": "IPM, disguised",
    # The rest are aimed at the record itself.
    "flip-keep-gain@1": "× −1, gain kept",
    "flip-keep-response@1": "× −1, response kept",
    "flip-sometimes@3": "× −3 every third round",
    "cancel/faint@1": "Cancel, disguised",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    few = product([0], _SETTINGS[1:2], (SILENT, "sign-flip@3"))
    every = product(range(contest.SEEDS), _SETTINGS, _ATTACKS)
    for seed, (sampled, nodes), attack in few if quick else every:
        cell = {"sampled": sampled, "nodes": nodes, "attack": attack}
        yield cell | {"rule": HONEST_ONLY if attack == SILENT else OURS, "seed": first_seed + seed}


def measure(sampled: int, nodes: int, attack: str, rule: str, seed: int) -> Row:
    """Attackers count if they end as suspects, and honest nodes if they ever were."""
    task = DigitsTask(
        nodes, _DIRICHLET, seed, local_steps=_LOCAL_STEPS, learning_rate=_LEARNING_RATE
    )
    attackers = range(0 if attack == NONE else round(contest.SHARE * nodes))
    adversary = contest.adversary(attack, attackers, seed)
    trial = contest.play(task, rule, adversary, seed, _ROUNDS, sampled=sampled)
    last = trial.summaries[-1] if trial.summaries else {}
    return {
        "accuracy": trial.percent(lambda model: task.score(model, _ROUNDS)),
        "attackers": len(attackers),
        "caught": sum(is_suspect(node) for client, node in last.items() if client in attackers),
        "accused": len(trial.ever(is_suspect).difference(attackers)),
    }


def _suspects(rows: list[Row]) -> list[str]:
    if rows[0]["rule"] == HONEST_ONLY:
        return ["–", "–"]
    keys = ("caught", "attackers", "accused", "nodes")
    caught, attackers, accused, nodes = (sum(row[key] for row in rows) for key in keys)
    return [
        f"{caught / attackers:.0%}" if attackers else "–",
        f"{accused / (nodes - attackers):.1%}",
    ]


def present(rows: list[Row]) -> str:
    rows = [row | {"setting": f"{row['sampled']} of {row['nodes']}"} for row in rows]
    settings, body = pivot(
        rows, "attack", "setting", lambda cell: f"{fmean(row['accuracy'] for row in cell):.1f}"
    )
    by_attack = grouped(rows, "attack")
    lines = ([_ATTACKS[attack], *cells, *_suspects(by_attack[attack])] for attack, *cells in body)
    return markdown_table(["Attack", *settings, "Attackers suspect", "Honest suspect"], lines)
