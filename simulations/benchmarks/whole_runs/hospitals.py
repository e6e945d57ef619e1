"""Four real hospitals, of which one has an everyday fault: the model, and what each mode finds."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean

from fedrobust.lab.attacks.adversary import SILENT

from ...workloads.hospitals import SITES, HospitalTask
from .. import contest
from ..contest import DEFAULT, MODES, NONE
from ..runner import HONEST_ONLY, Row
from ..summaries import grouped, markdown_table, pivot

_ROUNDS, _SEEDS = 15, 16  # The fault is at each hospital in turn.
# Each fault's name in the table, and the finding that it should get.
_FAULTS = {
    NONE: ("None", ""),
    "label-flip": ("Inverted labels", "at-odds"),
    "stale": ("Stale checkpoint", "ignores-model"),
    "unloaded": ("Model never loaded", "ignores-model"),
    "units": ("Age in months", "huge-step"),
    "unscaled": ("Not standardised", "huge-step"),
    "learning-rate": ("Learning rate × 10", "huge-step"),
}
_FINDINGS = {finding for _, finding in _FAULTS.values() if finding}
_PICTURED = "unscaled"


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    faults = (NONE, _PICTURED) if quick else _FAULTS
    rules = (HONEST_ONLY, "FedAvg", *MODES)
    for seed, fault, rule in product(range(1 if quick else _SEEDS), faults, rules):
        if (fault, rule) != (NONE, HONEST_ONLY):
            yield {"fault": fault, "rule": rule, "seed": first_seed + seed}


def measure(fault: str, rule: str, seed: int) -> Row:
    """The model is scored on the three other hospitals' patients, also when there is no fault."""
    task, site = HospitalTask(seed), seed % len(SITES)
    others = set(range(len(SITES))) - {site}
    attack = SILENT if rule == HONEST_ONLY else NONE if fault == NONE else f"{fault}@1"
    trial = contest.play(task, rule, contest.adversary(attack, [site], seed), seed, _ROUNDS)
    accuracy = partial(task.accuracy, sites=others)
    healthy = others | {site} if fault == NONE else others
    accused = healthy & trial.ever(lambda node: _FINDINGS.intersection(node.findings))
    last = trial.summaries[-1][site] if trial.summaries and fault == _PICTURED else None
    return {
        "accuracy": trial.percent(accuracy),
        "found": int(site in trial.ever(lambda node: _FAULTS[fault][1] in node.findings)),
        "healthy": len(healthy),
        "accused": len(accused),
        # The rest is for the picture.
        "curve": " ".join(f"{100 * accuracy(model):.0f}" for model in trial.models),
        "verdict": last.verdict if last else "",
        "evidence": last.evidence if last and rule == DEFAULT else "",
    }


def _cell(rows: list[Row]) -> str:
    text = f"{fmean(row['accuracy'] for row in rows):.1f}"
    is_sought = rows[0]["rule"] in MODES and rows[0]["fault"] != NONE
    return f"{text} ({sum(row['found'] for row in rows)}/{len(rows)})" if is_sought else text


def _accused(rows: list[Row]) -> str:
    return f"{sum(row['accused'] for row in rows) / sum(row['healthy'] for row in rows):.1%}"


def present(rows: list[Row]) -> str:
    """Each cell has the accuracy, and in how many runs the site got the right finding."""
    rules, body = pivot(rows, "fault", "rule", _cell)
    lines = [[_FAULTS[fault][0], *cells] for fault, *cells in body]
    by_rule = grouped(rows, "rule")
    accused = (_accused(by_rule[rule]) if rule in MODES else "–" for rule in rules)
    return markdown_table(["Fault", *rules], [*lines, ["Healthy sites with a finding", *accused]])


def picture(rows: list[Row], path: Path) -> None:
    """Draw the README's picture, if its runs are among `rows`."""
    from ._first_picture import draw  # Importing matplotlib would slow every worker down.

    by_rule = grouped((row for row in rows if row["fault"] == _PICTURED), "rule")
    if by_rule.keys() >= {DEFAULT, "FedAvg"}:
        draw(by_rule, path)
