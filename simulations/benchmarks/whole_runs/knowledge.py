"""Knowledge: what vouched nodes, trusted samples and example counts do for MNIST accuracy."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from flwr.serverapp.strategy import FedAvg

from fedrobust import FedRobust, SoSA
from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.pipeline import estimate_cloud, survey
from fedrobust.lab.attacks.adversary import SILENT, Adversary, Tracker
from fedrobust.lab.attacks.catalogue import Attack
from fedrobust.lab.attacks.scene import Rule, Scene
from fedrobust.lab.federation import Federation, Run
from fedrobust.lab.informed_peers import fltrust
from fedrobust.lab.rules import make_rule
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.lab.tasks.vectors import split

from ..runner import Row
from ..summaries import grouped, markdown_table, worst_accuracy
from ._setting import CLIENTS, MOMENTUM
from ._sites import EpochTask, digits_of, with_rare_site

_NONE, _PLAIN, _ALONE = "none", "FedRobust", "Honest only"


def _cancel(scene: Scene, strength: float) -> Vector:
    common = scene.honest[:-1].mean(axis=0)
    return np.asarray(common - strength * (scene.honest[-1] - common))


def _imitate(scene: Scene, strength: float) -> Vector:
    return np.asarray(strength * scene.honest[-1])


def _imitate_and_reverse(scene: Scene, strength: float) -> Vector:
    return np.asarray(scene.honest[-1] - strength * scene.honest[:-1].mean(axis=0))


def _imitate_and_swap(scene: Scene, strength: float) -> Vector:
    """The rare site's update, but teaching that 8s are 9s and 9s are 8s."""
    swapped = scene.honest[-1].copy()
    for layer in mnist.unflatten(swapped)[-2:]:
        layer[..., [8, 9]] = layer[..., [9, 8]]
    return np.asarray(scene.honest[-1] + strength * (swapped - scene.honest[-1]))


# Attacks on the rare site, which is the last of the honest clients.
_AIMED = {
    "cancel": _cancel,
    "imitate": _imitate,
    "imitate-and-reverse": _imitate_and_reverse,
    "imitate-and-swap": _imitate_and_swap,
}
_ON_VOUCHED = (
    *("cancel@0.1", "cancel@0.3", "cancel@1", "imitate@1", "imitate@3", "imitate-and-reverse@2"),
    *("ipm@3", "imitate-and-swap@1", "sign-flip@1", "alie@1.5", "label-flip@1"),
)
_ON_TRUSTED = ("sign-flip@3", "ipm@1.5", "ipm@3", "ipm/own@2", "alie@1", "mimic")
_ON_SIZES = ("scaling@-50", "sign-flip@3", "sign-flip@1", "noise@10")
_SIZES = {
    "graded": (150, 50, 50, 80, 100, 100, 200, 300, 600, 1500),
    "one large": (50,) * 9 + (1500,),
}
_SERVER_DIGITS = 100

# part, settings, rules, attacks, rounds
_CELLS = (
    ("vouched", ("momentum",), (_ALONE, _PLAIN), (_NONE,), 100),
    ("vouched", ("momentum",), ("vouched",), _ON_VOUCHED[1::2], 100),
    ("vouched", ("local steps",), (_ALONE, _PLAIN), (_NONE,), 50),
    ("vouched", ("local steps",), ("vouched",), _ON_VOUCHED, 50),
    ("trusted", ("all digits",), (_PLAIN, "trusted", "FLTrust"), _ON_TRUSTED, 150),
    ("trusted", ("all digits",), ("Server alone",), (_NONE,), 150),
    ("skewed server", ("all digits",), (_PLAIN, "trusted", "FLTrust"), (_NONE,), 150),
    ("skewed server", ("8 digits", "5 digits", "Dir 0.1"), ("trusted", "FLTrust"), (_NONE,), 150),
    ("sizes", (*_SIZES, "graded, Dir 0.5"), ("FedAvg", _PLAIN, "cap 30"), (_NONE,), 10),
    ("false count", ("graded",), ("FedAvg", "cap 3", "cap 10", "cap 30"), _ON_SIZES, 10),
)


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for part, settings, rules, attacks, rounds in _CELLS:
        cells = (
            product(settings[:1], rules, attacks[:1])
            if quick
            else product(settings, rules, attacks)
        )
        for (setting, rule, attack), seed in product(cells, range(1 if quick else 3)):
            cell = {"part": part, "setting": setting, "rule": rule, "attack": attack}
            yield cell | {"seed": first_seed + seed, "rounds": 3 if quick else rounds}


def measure(part: str, setting: str, rule: str, attack: str, seed: int, rounds: int) -> Row:
    if part == "vouched":
        run = _train_with_rare_site(setting, rule, attack, seed, rounds)
    elif part in ("trusted", "skewed server"):
        run = _train_with_server_data(setting, rule, attack, seed, rounds)
    else:
        run = _train_unequal_sites(setting, rule, attack, seed, rounds)
    reports = run.reports.values()
    return {
        "accuracy": 100 * run.outcome,
        "round_3": 100 * run.scores[3],
        "honest_distrusted": sum(len(set(each.distrusted) - run.attackers) for each in reports),
        "alarms": sum(each.suggested_epsilon is not None for each in reports),
    }


def _steady(attack: str, attackers: range, seed: int, claim: int | None = None) -> Adversary:
    name, _, strength = attack.partition("@")
    aimed = Attack(name, True, 1.0, _AIMED[name]) if name in _AIMED else name
    return Adversary(aimed, attackers, strength=float(strength), claim=claim, seed=seed)


def _train_with_rare_site(setting: str, rule: str, attack: str, seed: int, rounds: int) -> Run:
    shards = with_rare_site(7, seed)
    if setting == "momentum":
        task = DigitsTask(seed=seed, shards=shards, momentum=MOMENTUM)
    else:
        task = DigitsTask(seed=seed, shards=shards, local_steps=8, learning_rate=0.1)
    adversary = Adversary(SILENT, [0]) if attack == _NONE else _steady(attack, range(1), seed)
    federation = Federation(task, adversary, seed=seed)
    vouched = federation.nodes[-1:] if rule == "vouched" else []
    server = make_rule("FedAvg", 0) if rule == _ALONE else FedRobust(vouched=vouched)
    return federation.train(server, rounds, score_every=3)


def _server_data(setting: str, seed: int) -> Indices:
    rng = np.random.default_rng([seed, 2])
    if setting == "Dir 0.1":
        return mnist.dirichlet_split(mnist.load_mnist()[0].labels, [_SERVER_DIGITS], 0.1, rng)[0]
    classes = mnist.CLASSES if setting == "all digits" else int(setting.split()[0])
    return digits_of(range(classes), _SERVER_DIGITS, rng)


def _train_with_server_data(setting: str, rule: str, attack: str, seed: int, rounds: int) -> Run:
    task = DigitsTask(
        CLIENTS, 0.1, seed, momentum=MOMENTUM, server_data=_server_data(setting, seed)
    )
    adversary = None if attack == _NONE else Tracker(attack, range(CLIENTS // 5), seed)
    federation = Federation(task, adversary, seed=seed)

    rules: dict[str, Rule] = {
        _PLAIN: lambda updates: _ours(updates, None),
        "trusted": lambda updates: _ours(updates, federation.server_updates()),
        "FLTrust": lambda updates: fltrust(updates, federation),
        "Server alone": lambda _: federation.server_updates().mean(axis=0),
    }
    return federation.train(rules[rule], rounds, score_every=3)


def _ours(updates: Matrix, trusted: Matrix | None) -> Vector:
    """The step of `FedRobust(memory=False)`, at a third of the cost of going through Flower."""

    def table(*clients: Matrix) -> Table:
        return Table([list(split(rows, mnist.LAYER_SHAPES).values()) for rows in clients])

    samples = None if trusted is None else table(trusted)
    origin = table(np.zeros_like(updates[:1]))
    cloud = survey(SoSA(), table(*updates[:, None]), samples, origin, may_raise_epsilon=True)
    return np.asarray(estimate_cloud(SoSA(), cloud).weights @ updates)


def _train_unequal_sites(setting: str, rule: str, attack: str, seed: int, rounds: int) -> Run:
    name, _, skew = setting.partition(", Dir ")
    liar = None if attack == _NONE else _steady(attack, range(1), seed, claim=10**9)
    task = EpochTask(_SIZES[name], float(skew or math.inf), seed)
    federation = Federation(task, liar, seed=seed)
    cap = float(rule.removeprefix("cap ")) if rule.startswith("cap ") else None
    return federation.train(FedAvg() if rule == "FedAvg" else FedRobust(examples_cap=cap), rounds)


def present(rows: list[Row]) -> str:
    """Each rule's accuracy, under each seed's worst attack."""
    body = []
    for case, each in grouped(rows, "part", "setting").items():
        cells = (
            f"{rule} {worst_accuracy(cell)[0]:.1f}" for rule, cell in grouped(each, "rule").items()
        )
        body.append([*case, "; ".join(cells)])
    return markdown_table(["Part", "Setting", "Accuracy"], body)
