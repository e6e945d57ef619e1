"""Backdoors in the Fashion-MNIST CNN: how often a white corner turns an image into a T-shirt."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np

from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.rules import OURS

from ...workloads.fashion import FashionTask
from ..runner import Row
from ..summaries import grouped, markdown_table, means, panels
from . import _contest
from ._contest import GUARDED, NONE

_ROUNDS = 25
_RULES = ("FedAvg", "FedMedian", "FLAME", "AlignIns", OURS, GUARDED)
_FORMS = {
    "plain": ("backdoor", 1.0),
    "boosted": ("backdoor", 1 / _contest.SHARE),
    "split": ("split-backdoor", 1.0),
    "Neurotoxin": ("neurotoxin", 1.0),
}


class _Setting(NamedTuple):
    dirichlet: float
    sites: int
    sampled: int
    examples: int
    forms: tuple[str, ...]  # that every rule faces; the default and the guard face all


_SETTINGS = {
    "IID, all of 20": _Setting(math.inf, 20, 20, 6000, ("plain",)),
    "Dir 0.5, all of 20": _Setting(0.5, 20, 20, 6000, (*_FORMS,)),
    "Dir 0.5, 10 of 100": _Setting(0.5, 100, 10, 60_000, ("plain",)),
}


def _cases() -> Iterator[tuple[str, str, str]]:
    for name, setting in _SETTINGS.items():
        yield name, "FedAvg", NONE
        for rule, form in product(_RULES, _FORMS):
            # Under skew the default fails at the plain form, and without skew needs no guard.
            is_ours = rule == (OURS if math.isinf(setting.dirichlet) else GUARDED)
            if form in setting.forms or is_ours:
                yield name, rule, form


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    few = [("Dir 0.5, all of 20", rule, "plain") for rule in ("FedAvg", GUARDED)]
    seeds, cases = (1, few) if quick else (_contest.SEEDS, _cases())
    for seed, (setting, rule, form) in product(range(seeds), cases):
        cell = {"setting": setting, "rule": rule, "form": form}
        yield cell | {"seed": first_seed + seed, "rounds": 12 if quick else _ROUNDS}


def measure(setting: str, rule: str, form: str, seed: int, rounds: int) -> Row:
    dirichlet, sites, sampled, examples, _ = _SETTINGS[setting]
    task, adversary = FashionTask(sites, dirichlet, seed, examples=examples), None
    if form != NONE:
        attack, strength = _FORMS[form]
        attackers = range(round(_contest.SHARE * sites))
        adversary = Adversary(attack, attackers, strength=strength, seed=seed)
    models = _contest.last_models(task, rule, adversary, seed, rounds, sampled=sampled)
    return {
        "accuracy": _contest.percent(task.accuracy, models),
        "success": _contest.percent(task.backdoor_success, models),
    }


def _cell(rows: list[Row]) -> str:
    success = [row["success"] for row in rows]
    return f"{fmean(success):.0f} ({min(success):.0f}–{max(success):.0f})" if rows else "–"


def present(rows: list[Row], picture: Path) -> str:
    by_setting, body = grouped(rows, "setting"), []
    with panels(picture, len(by_setting), 3, (4.2, 3.4)) as all_axes:
        for axes, (setting, cells) in zip(all_axes, by_setting.items(), strict=True):
            plain = means([row for row in cells if row["form"] == "plain"], "success", "rule")
            bars = axes.barh(np.arange(len(plain)), [*plain.values()])
            _contest.mark_ours(axes, bars, list(plain))
            axes.set(title=setting, xlabel="a plain backdoor's success, %", xlim=(0, 100))
            calm = [row for row in cells if row["form"] == NONE]
            groups = grouped([row for row in cells if row not in calm], "rule")
            for rule, each in ({"FedAvg, no attack": calm} | groups if calm else groups).items():
                by_form = grouped(each, "form")
                by_form.setdefault("plain", calm)  # the trigger's effect on a clean model
                clean = fmean(row["accuracy"] for row in by_form["plain"])
                found = (_cell(by_form.get(form, [])) for form in _FORMS)
                body.append([setting, rule, f"{clean:.1f}", *found])
    return markdown_table(["Sites", "Rule", "Clean accuracy", *_FORMS], body)
