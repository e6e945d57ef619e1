"""Small rounds on which the `constants` benchmark shows what a constant does.

A probe takes a seed. For each of its cases it yields the worst error that a search over attacks
finds, and the error with no attack.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from fedrobust import SoSA, SoSB
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.knowledge import Knowledge
from fedrobust.estimation.pipeline import conclude, survey, weigh
from fedrobust.lab.attacks.catalogue import craft
from fedrobust.lab.attacks.scene import Rule, Scene
from fedrobust.lab.attacks.worst import worst_batch_error, worst_error

from ..populations import POPULATIONS, sample_batches
from .batches import draw

Errors = Iterator[tuple[float, float]]
Probe = Callable[[int], Errors]

_FAMILIES = (("hide-top", "faint"), ("hide-quiet", "own"), ("ipm", "none"))
_SKEWED = "MNIST, Dirichlet 0.1"
_DATA = ("Gaussian, d ≫ N", "Gaussian, d ≪ N", "Student-t(3)", _SKEWED)


@cache
def _updates(data: str, clients: int, seed: int) -> Matrix:
    """Honest updates in at most `clients` coordinates, with the same inner products."""
    updates = POPULATIONS[data](clients, np.random.default_rng([seed, clients])).astype(np.float64)
    if updates.shape[1] <= clients:
        return updates
    return np.asarray(np.linalg.qr(updates.T, mode="r")).T


def _errors(
    updates: Matrix, attackers: int, rule: Rule, shares: Vector | None = None
) -> tuple[float, float]:
    """Distances from the honest mean under these `shares`. The last clients attack."""
    shares = np.ones(len(updates)) if shares is None else shares
    scene = Scene(updates[:-attackers], updates[-attackers:], np.random.default_rng(0))
    target = np.average(scene.honest, axis=0, weights=shares[:-attackers])
    calm = np.linalg.norm(rule(updates) - np.average(updates, axis=0, weights=shares))
    return worst_error(scene, rule, _FAMILIES, target)[0], float(calm) / scene.spread


def _plain(aggregator: SoSA | SoSB, trusted: Matrix | None = None) -> Rule:
    return lambda sent: aggregator(sent, trusted=trusted).mean


def _knowing(knowledge: Knowledge, splits: tuple[int, ...], updates: Matrix) -> Vector:
    """SoS-A as a strategy runs it, on a model whose layers begin at the columns `splits`."""

    def table(rows: Matrix) -> Table:
        return Table([np.split(row[None], splits, axis=1) for row in rows])

    cloud = survey(SoSA(), table(updates), None, table(0 * updates[:1]), may_raise_epsilon=True)
    return conclude(weigh(SoSA(), cloud, knowledge)).mean


def clients(seed: int) -> Errors:
    for data, attackers in (*zip(_DATA, (7, 2, 7, 2), strict=True), (_SKEWED, 7)):
        yield _errors(_updates(data, 20, seed), attackers, _plain(SoSA(attackers / 20)))


def crowd(seed: int) -> Errors:
    """So many clients that the filter follows a few eigenvectors instead of all."""
    updates = 0.3 + np.random.default_rng(seed).standard_normal((220, 220))
    yield _errors(updates, 22, _plain(SoSA(0.1)))


def _batch_errors(
    batches: Matrix, attackers: int, poisoned: int, rule: Rule
) -> tuple[float, float]:
    """The first clients push the same way as the poison, just under the others' spread."""
    means, pushed = batches.mean(axis=1), batches.copy()
    scene = Scene(means[attackers:], means[:attackers], np.random.default_rng(0))
    if attackers:
        pushed[:attackers] += (craft("hide-mean", scene, 0.8) - scene.mean)[:, None]
    calm = float(np.linalg.norm(rule(batches) - means.mean(axis=0)))
    return worst_batch_error(pushed, 0, poisoned, rule, scene.mean)[0], calm


def samples(seed: int) -> Errors:
    for data in ("Gaussian", "mean-shifted", "log-normal"):
        for shape, attackers, poisoned in ((30, 10, 20), 3, 1), ((12, 10, 40), 0, 2):
            batches = draw(data, shape, np.random.default_rng(seed))
            rule = _plain(SoSB(attackers / shape[0], poisoned / shape[1]))
            yield _batch_errors(batches, attackers, poisoned, rule)


def search(seed: int, *, trusted: int = 0) -> Errors:
    """SoS-A with an unknown ε."""
    for data in ("Gaussian", "log-normal"):
        batches, clean, _ = sample_batches(data, 24, 1, trusted, np.random.default_rng(seed))
        attacked, calm = _errors(batches[:, 0], 5, _plain(SoSA("auto"), clean if trusted else None))
        yield attacked, max(calm, 0.01)  # Choosing ε = 0 gives no error to compare with.


def search_b(seed: int) -> Errors:
    """SoS-B with an unknown ε and α."""
    batches = draw("log-normal", (16, 12, 8), np.random.default_rng(seed))
    yield _batch_errors(batches, 2, 2, _plain(SoSB("auto", "auto")))


def alarm(seed: int) -> Errors:
    """Not errors, but rounds out of 40 with a missed alarm and with a false one, each plus 1."""
    aggregator, missed, false = SoSA(0.1), 1, 1
    for data in _DATA:
        for turn in range(10):
            updates = _updates(data, 20, 10 * seed + turn)
            scene = Scene(updates[4:], updates[:4], np.random.default_rng(0))
            sent = np.vstack([scene.honest, craft("hide-mean", scene, 2.5)])
            missed += aggregator(sent).suggested_epsilon is None
            false += aggregator(updates).suggested_epsilon is not None
    yield missed, false


def layers(seed: int) -> Errors:
    """Layers of very different widths and sizes, the last of which only some clients train."""
    rng = np.random.default_rng(seed)
    for trained in (0.4, 0.7):
        updates = (0.3 + rng.standard_normal((20, 220))) * np.repeat([1, 30, 1], [200, 4, 16])
        updates[rng.random(20) > trained, 204:] *= 0.01
        yield _errors(updates, 4, partial(_knowing, Knowledge(), (200, 204)))


def sizes(seed: int) -> Errors:
    """Sites whose steps add up one noisy gradient per example."""
    rng = np.random.default_rng(seed)
    for signal in (0.05, 0.3):
        counts = np.array([1, 1, 1, 2, 2, 2, 3, 4, 6, 12, 30, 2, 10], dtype=np.float64)[:, None]
        updates = signal * counts + counts**0.5 * rng.standard_normal((13, 100))
        shares = counts.ravel() / counts.sum()
        yield _errors(updates, 2, partial(_knowing, Knowledge(shares=shares), ()), shares)


def vouched(seed: int) -> Errors:
    """The first client has data of its own kind. It is vouched for, alone or with three more."""
    updates = _updates("MNIST, Dirichlet 1", 20, seed).copy()
    updates[0] += 4 * (updates[0] - updates.mean(axis=0))
    for count in (1, 4):
        yield _errors(updates, 4, partial(_knowing, Knowledge(vouched=np.arange(20) < count), ()))


def trusted(seed: int) -> Errors:
    """Skewed clients, and ten trusted samples that are mixes of all of them, or of half."""
    updates, rng = _updates(_SKEWED, 20, seed), np.random.default_rng(seed)
    for known in (16, 8):
        mixes = rng.dirichlet(np.ones(known), size=10) @ updates[:known]
        yield _errors(updates, 4, _plain(SoSA(), mixes))


# Each probe, and how the names of its constants start. The first that fits is used.
PROBES: dict[str, tuple[Probe, tuple[str, ...]]] = {
    "crowd": (crowd, ("TRACKED_",)),
    "samples": (samples, ("SAMPLE_", "POOLING_", "JOINT_")),
    "search, SoS-B": (search_b, ("BALL_B_",)),
    "search": (search, ("BALL_", "DROPPED_")),
    "search, trusted": (partial(search, trusted=24), ("TESTER_",)),
    "alarm": (alarm, ("ALARM_", "CAMP_")),
    "layers": (layers, ("LAYER_", "UNEVEN_", "MOST_BORROWED", "YOUNG_", "HOPELESS_")),
    "sizes": (sizes, ("SIZE_",)),
    "vouched": (vouched, ("VOUCH_",)),
    "trusted": (trusted, ("PULL_",)),
    "clients": (clients, ("",)),
}
