"""How often honest nodes are called suspect, and how soon attackers are."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from fedrobust import FedRobust
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.attacks.catalogue import Attack
from fedrobust.lab.attacks.scene import Scene, unit
from fedrobust.lab.federation import Federation, Run
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.reporting.conduct import Conduct, judge

from ..runner import Row
from ..summaries import grouped, markdown_table

_ATTACKERS = 0.2
_DEADLINE = 10  # of an attacker's own rounds of attack
_SKEWS = (math.inf, 1.0, 0.1)


@dataclass(frozen=True)
class _Setting:
    clients: int
    sampled: int | None = None
    is_unequal: bool = False  # sites of very different sizes, each training for one epoch


_SETTINGS = {
    "all of 20": _Setting(20),
    "10 of 100": _Setting(100, 10),
    "20 unequal sites": _Setting(20, is_unequal=True),
}


def _replay(scene: Scene, noise: float) -> Matrix:
    step = scene.last_step
    return np.asarray(step + noise * np.sqrt((step**2).mean()) * scene.gaussian)


def _drift(scene: Scene, strength: float) -> Vector:
    """After PoisonedFL (Xie, Fang and Gong, 2025), without its control of the overall size."""
    signs = np.random.default_rng(0).choice([-1, 1], len(scene.last_step))
    sizes = np.abs(scene.last_step if scene.last_step.any() else scene.own[0])
    return np.asarray(strength * np.linalg.norm(scene.own[0]) * signs * unit(sizes))


_DRIFT = Attack("the same signs, on the sizes of the server's last step", False, 1.0, _drift)
_REPLAY = Attack("the server's last step, with noise", False, 0.0, _replay)
# By name: the attack, and its strength if that is not the usual one.
_PLAIN: dict[str, tuple[str | Attack, float | None]] = {
    "scaling ×50": ("scaling", None),
    "noise ×10": ("noise", None),
    "noise ×1": ("noise", 1.0),
    "free-rider": ("free-rider", None),
    "free-rider with a little noise": ("noise", 0.01),
    "free-rider that replays": (_REPLAY, 0.05),
    "garbage": ("garbage", None),
    "copying each other": ("copy", None),
    "steady sign pattern": ("sign-pattern", None),
    "steady signs, changing sizes": (_DRIFT, None),
    "sleeper, then scaling ×−50": ("scaling", -50.0),
}
_SUBTLE: dict[str, tuple[str | Attack, float | None]] = {
    "scaling ×10": ("scaling", 10.0),
    "sign-flip": ("sign-flip", None),
    "label-flip": ("label-flip", None),
    "copying an honest node": ("mimic", None),
    "alie": ("alie", None),
    "alie, disguised": ("alie", None),
    "ipm, disguised": ("ipm", None),
    "steering toward an honest node": ("frame", None),
}


class _UnequalSites(DigitsTask):
    """Each site makes one step for every batch that it holds, so a large one goes further."""

    _BATCH, _RATE = 16, 0.05

    def __init__(self, clients: int, skew: float, seed: int) -> None:
        sizes = np.random.default_rng(seed).lognormal(math.log(64), 1.0, clients)
        super().__init__(
            clients, skew, seed, sizes=np.clip(sizes, self._BATCH, 1000).astype(int).tolist()
        )
        self._order = np.random.default_rng([seed, 1])

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        digits = mnist.load_mnist()[0]
        models = np.tile(model, (len(clients), 1))
        for local, client, flips in zip(models, clients, mislabelled, strict=True):
            shard = self._order.permutation(self.shards[client])
            for rows in np.array_split(shard, len(shard) // self._BATCH):
                labels = mnist.CLASSES - 1 - digits.labels[rows] if flips else digits.labels[rows]
                local -= self._RATE * mnist.gradient(local, digits.images[rows], labels)
        return np.asarray(models - model)


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = product(_SETTINGS, _SKEWS, ["none", *_PLAIN, *_SUBTLE])
    if quick:
        cells = product(["all of 20"], [0.1], ["none", "free-rider", "sign-flip"])
    for seed, (setting, skew, attack) in enumerate(cells, start=first_seed):
        # The rounds that a node takes part in. Honest runs are longer, as false alarms come late.
        calm, attacked = (40, 14) if _SETTINGS[setting].sampled else (150, 20)
        turns = 12 if quick else calm if attack == "none" else attacked
        yield {"setting": setting, "skew": skew, "attack": attack, "seed": seed, "turns": turns}


def _train(setting: _Setting, skew: float, attack: str, seed: int, turns: int) -> Run:
    clients, adversary = setting.clients, None
    rounds = turns * clients // (setting.sampled or clients)
    if attack != "none":
        name, strength = (_PLAIN | _SUBTLE)[attack]
        asleep = rounds if attack.startswith("sleeper") else 0
        disguise = "own" if attack.endswith("disguised") else "none"
        adversary = Adversary(
            name,
            range(round(_ATTACKERS * clients)),
            strength=strength,
            start=asleep + 1,
            disguise=disguise,
            seed=seed,
        )
        rounds += asleep
    task = (_UnequalSites if setting.is_unequal else DigitsTask)(clients, skew, seed)
    federation = Federation(task, adversary, sampled=setting.sampled, seed=seed)
    return federation.train(FedRobust(), rounds, score_every=rounds)


def measure(setting: str, skew: float, attack: str, seed: int, turns: int) -> Row:
    run = _train(_SETTINGS[setting], skew, attack, seed, turns)
    nodes: dict[int | str, Conduct] = {}
    accused: dict[int, int] = {}  # the round in which a node first became suspect
    for server_round, report in run.reports.items():
        for change in judge(nodes, report, Conduct):
            if change.verdict == "suspect":
                accused.setdefault(int(change.node), server_round)
    # A sleeper that is accused while it still behaves is a false alarm too.
    onsets = {node: run.attacked.get(node, [math.inf])[0] for node in run.client_of}
    # Whether it would have been caught in time is known only of an attacker with enough rounds.
    judged = {node: each for node, each in run.attacked.items() if len(each) >= _DEADLINE}
    delays = [
        sum(server_round <= accused[node] for server_round in attacks)
        for node, attacks in judged.items()
        if attacks[0] <= accused.get(node, 0) <= attacks[_DEADLINE - 1]
    ]
    honest = run.client_of.keys() - run.attackers
    return {
        "honest": len(honest),
        "accused": sum(server_round < onsets[node] for node, server_round in accused.items()),
        "unusual": sum(s.verdict == "unusual" for n, s in nodes.items() if n in honest),
        "attackers": len(judged),
        "caught": len(delays),
        "delays": sum(delays),
    }


def _total(rows: list[Row], column: str) -> int:
    return sum(row[column] for row in rows)


def _share(rows: list[Row], part: str, whole: str, digits: int = 0) -> str:
    total = _total(rows, whole)
    return f"{_total(rows, part) / total:.{digits}%}" if total else "–"


def present(rows: list[Row]) -> str:
    body = []
    for attack, each in grouped(rows, "attack").items():
        caught = (_share(cell, "caught", "attackers") for cell in grouped(each, "setting").values())
        delay = f"{_total(each, 'delays') / n:.1f}" if (n := _total(each, "caught")) else "–"
        honest = (_share(each, column, "honest", 1) for column in ("accused", "unusual"))
        body.append([attack, *caught, delay, *honest])
    header = ["Attack", *grouped(rows, "setting"), "Rounds needed", "Honest ever suspect"]
    return markdown_table([*header, "Honest unusual at the end"], body)
