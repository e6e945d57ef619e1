"""MNIST under many attacks, with one step of SGD a round and client momentum, as in ByzFL."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedrobust.estimation.arrays import Indices
from fedrobust.lab.attacks.adversary import SILENT
from fedrobust.lab.rules import OURS
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.digits import DigitsTask

from .. import contest
from ..runner import HONEST_ONLY, Row
from ..summaries import markdown_table
from ._setting import MOMENTUM

_SETTINGS = ((3, 15, 0.1), (6, 16, 0.1))  # attackers, of clients, and the skew
_KEYS = ("attackers", "clients", "skew")
_ROUNDS, _LEAST_DIGITS = 100, 10
_SEEDS = 10  # A worst case moves by many points between seeds here.
_BEST_PEERS = ("FedMedian", "ARC+NNM+TM", "CAF")
ATTACKS = {
    "ipm": "IPM",
    "ipm@1": "−μ",  # which is ByzFL's sign-flipping
    "ipm/faint@1": "−μ",
    "alie": "ALIE",
    "min-max@1": "Min-Max",
    "mimic@1": "mimic",
    **contest.TARGETED,
    "sign-flip@1": "× −1",
    "label-flip@1": "labels",
    "flip-keep-gain@1": "gain kept",
    "flip-keep-response@1": "response kept",
    "flip-sometimes@3": "sometimes",
    "stale@1": "stale",
    "units@1": "units",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = [(HONEST_ONLY, SILENT), ("FedAvg", contest.NONE), ("FedAvg", "ipm")]
    cells += [(OURS, contest.NONE)]
    cells += [(OURS, "ipm")] if quick else contest.matches(contest.RULES, [*ATTACKS])
    seeds, settings = (1, _SETTINGS[:1]) if quick else (_SEEDS, _SETTINGS)
    for seed, setting, (rule, attack) in product(range(seeds), settings, cells):
        cell = dict(zip(_KEYS, setting, strict=True)) | {"rule": rule, "attack": attack}
        if seed < contest.SEEDS or contest.is_headline(rule, attack, _BEST_PEERS):
            yield cell | {"seed": first_seed + seed, "rounds": 15 if quick else _ROUNDS}


def _dealt(clients: int, skew: float, rng: np.random.Generator) -> list[Indices]:
    """Each class is dealt out in shares from Dirichlet(skew), so that every digit has a client."""
    labels = mnist.load_mnist()[0].labels
    while True:
        odds = rng.dirichlet(np.full(clients, skew), mnist.CLASSES)[labels]
        owners = (odds.cumsum(axis=1) > rng.random((len(labels), 1))).argmax(axis=1)
        if np.bincount(owners, minlength=clients).min() >= _LEAST_DIGITS:
            return [np.flatnonzero(owners == client) for client in range(clients)]


def measure(
    attackers: int, clients: int, skew: float, rule: str, attack: str, seed: int, rounds: int
) -> Row:
    """The honest clients hold all the digits. The attackers' own are from a second deal."""
    rng, honest = generator(seed, Stream.SETUP), clients - attackers
    shards = _dealt(honest, skew, rng)[:attackers] + _dealt(honest, skew, rng)
    task = DigitsTask(seed=seed, shards=shards, momentum=MOMENTUM)
    adversary = contest.adversary(attack, range(attackers), seed)
    trial = contest.play(task, rule, adversary, seed, rounds, share=attackers / clients)
    return {"accuracy": trial.percent(lambda model: task.score(model, rounds))}


def present(rows: list[Row]) -> str:
    titled = [row | {"setting": "{attackers} of {clients} attack".format(**row)} for row in rows]
    return markdown_table(*contest.table(titled, ATTACKS, "setting"))
