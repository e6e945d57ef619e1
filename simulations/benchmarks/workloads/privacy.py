"""DP-SGD at the four hospitals, of which one has inverted labels."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from statistics import fmean

from opacus.accountants import RDPAccountant

from ...workloads.hospitals import SITES
from ...workloads.private_hospitals import PrivateHospitalTask
from .. import contest
from ..contest import MODES, NONE
from ..runner import Row
from ..summaries import grouped, markdown_table, means, pivot

_ROUNDS, _SEEDS, _DELTA = 15, 16, 1e-3  # The fault is at each hospital in turn.
_INVERTED = "label-flip@1"
_SETTINGS = ((1, 0.5), (4, 0.5), (10, 0.15))  # the noise multiplier and the learning rate


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    settings, seeds = (_SETTINGS[:1], 1) if quick else (_SETTINGS, _SEEDS)
    cases = product(settings, (NONE, _INVERTED), ("FedAvg", *MODES), range(seeds))
    for (noise, rate), fault, rule, seed in cases:
        yield {
            "noise": noise,
            "rate": rate,
            "fault": fault,
            "rule": rule,
            "seed": first_seed + seed,
        }


def measure(noise: float, rate: float, fault: str, rule: str, seed: int) -> Row:
    """The model is scored on the three other hospitals' patients, also when there is no fault."""
    task, site = PrivateHospitalTask(seed, noise, rate), seed % len(SITES)
    sites = set(range(len(SITES)))
    trial = contest.play(task, rule, contest.adversary(fault, [site], seed), seed, _ROUNDS)
    healthy, marked = sites if fault == NONE else sites - {site}, trial.ever(lambda n: n.findings)
    return {
        "site": site,
        "accuracy": trial.percent(partial(task.accuracy, sites=sites - {site})),
        "found": int(site in marked - healthy),
        "healthy": len(healthy),
        "accused": len(healthy & marked),
        "loss": task.metrics(site)["loss"],
        "highest_other_loss": max(task.metrics(other)["loss"] for other in sites - {site}),
    }


def _epsilon(noise: float) -> str:
    """The range over the hospitals, by Opacus's accountant."""
    task, spent = PrivateHospitalTask(0, noise, 0), []
    for steps in map(task.steps, range(len(SITES))):
        accountant = RDPAccountant()
        accountant.history = [(noise, 1 / steps, _ROUNDS * steps)]
        spent.append(accountant.get_epsilon(_DELTA))
    return f"{min(spent):.2g} to {max(spent):.2g}"


def _cell(rows: list[Row]) -> str:
    text = f"{fmean(row['accuracy'] for row in rows):.1f}"
    if rows[0]["fault"] == NONE:
        return text
    found = f"; {sum(row['found'] for row in rows)}/{len(rows)}" * (rows[0]["rule"] in MODES)
    return f"{text} ({min(means(rows, 'accuracy', 'site').values()):.1f}{found})"


def present(rows: list[Row]) -> str:
    """In brackets: the accuracy with the fault at the worst hospital, and how often it is found."""
    lines, rules = [], list(grouped(rows, "rule"))
    for noise, each in grouped(rows, "noise").items():
        for fault, *cells in pivot(each, "fault", "rule", _cell)[1]:
            labels = "right" if fault == NONE else "inverted at one"
            lines.append([noise, _epsilon(noise), labels, *cells])
    accused = (
        f"{sum(r['accused'] for r in each) / sum(r['healthy'] for r in each):.1%}"
        if rule in MODES
        else "–"
        for rule, each in grouped(rows, "rule").items()
    )
    lines.append(["Healthy sites with a finding", "", "", *accused])
    return markdown_table(["Noise multiplier", "Privacy's ε", "Labels", *rules], lines)
