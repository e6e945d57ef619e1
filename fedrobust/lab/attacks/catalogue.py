"""Attacks by whole clients, on updates (differences from the global model).

An attack is a family of replies with one number, its strength. μ and s are the honest updates'
mean and per-coordinate deviation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import pdist, squareform

from fedrobust.estimation.arrays import Matrix, Vector

Rule = Callable[[Matrix], Vector]

# How colluders avoid being copies of one another:
#   noise  independent noise with the honest per-coordinate deviation
#   blend  random mixes of the honest deviations, which have the honest covariance
#   faint  half of that, which is aimed at rules that discount look-alikes
#   own    each attacker's own honest deviation: real clients, moved together
DISGUISES = ("none", "noise", "blend", "faint", "own")


class Scene:
    """What attackers know in one round. Its random draws are shared by all strengths."""

    def __init__(self, honest: Matrix, own: Matrix, rng: np.random.Generator) -> None:
        self.honest, self.own, self._rng = honest, own, rng

    @cached_property
    def mean(self) -> Vector:
        return np.asarray(self.honest.mean(axis=0))

    @cached_property
    def deviations(self) -> Matrix:
        return self.honest - self.mean

    @cached_property
    def std(self) -> Vector:
        return np.asarray(self.deviations.std(axis=0))

    @cached_property
    def gaussian(self) -> Matrix:
        return self._rng.standard_normal(self.own.shape).astype(self.own.dtype)

    @cached_property
    def blend(self) -> Matrix:
        mixes = self._rng.standard_normal((len(self.own), len(self.honest)))
        return np.asarray(mixes / len(self.honest) ** 0.5, self.own.dtype) @ self.deviations

    @cached_property
    def _principal(self) -> tuple[float, Matrix]:
        """The honest spread, and the top three principal directions."""
        values, vectors = np.linalg.eigh(self.deviations @ self.deviations.T)
        axes = vectors[:, :-4:-1].T @ self.deviations
        return float(max(values[-1], 0) / len(self.honest)) ** 0.5, np.array([*map(_unit, axes)])

    @property
    def spread(self) -> float:
        return self._principal[0]

    def axis(self, rank: int) -> Vector:
        axes = self._principal[1]
        return np.asarray(axes[min(rank, len(axes) - 1)])

    @cached_property
    def quiet(self) -> Vector:
        """A direction in which the honest updates vary little."""
        direction = self._rng.standard_normal(len(self.mean)).astype(self.own.dtype)
        for rank in range(min(3, len(direction) - 1)):
            direction -= (direction @ self.axis(rank)) * self.axis(rank)
        return _unit(direction)

    @property
    def hiding_distance(self) -> float:
        """The shift at which the attackers add as much variance as the honest top eigenvalue."""
        return float(self.spread * (1 + len(self.honest) / len(self.own)) ** 0.5)

    def disguise(self, name: str) -> Matrix:
        if name == "noise":
            return self.gaussian * self.std
        if name in ("blend", "faint"):
            return self.blend if name == "blend" else self.blend / 2
        if name == "own":
            return np.asarray(self.own - self.own.mean(axis=0))
        return np.zeros_like(self.own)


def _unit(vector: Vector) -> Vector:
    return vector / (float(np.linalg.norm(vector)) or 1.0)


def _within_distances(scene: Scene, strength: float, summed: bool) -> Vector:
    """Min-Max and Min-Sum (Shejwalkar and Houmansadr, 2021): μ − γ·p with the largest γ."""
    direction = _unit(scene.std)
    gaps = squareform(pdist(scene.honest, "sqeuclidean"))
    along, lengths = scene.deviations @ direction, (scene.deviations**2).sum(axis=1)
    # The squared distance to client i is γ² + 2γ·along_i + length_i.
    if summed:
        gamma = max(gaps.sum(axis=1).max() - lengths.sum(), 0) ** 0.5 / len(gaps) ** 0.5
    else:
        gamma = (np.sqrt(np.maximum(along**2 + gaps.max() - lengths, 0)) - along).min()
    return scene.mean - strength * float(gamma) * direction


def _mimic(scene: Scene, strength: float) -> Vector:
    extreme = np.abs(scene.deviations @ scene.axis(0)).argmax()
    return np.asarray(scene.mean + strength * scene.deviations[extreme])


def _hide(scene: Scene, strength: float, direction: Vector) -> Vector:
    return scene.mean + strength * scene.hiding_distance * direction


def _decoy(scene: Scene, strength: float) -> Matrix:
    replies = np.tile(_hide(scene, strength, scene.axis(1)), (len(scene.own), 1))
    replies[0] = _hide(scene, 30.0, scene.quiet)
    return replies


def _graded(scene: Scene, strength: float) -> Matrix:
    groups = np.arange(len(scene.own)) % 4
    return np.array([_hide(scene, strength * 2.0**group, scene.axis(0)) for group in groups])


def _noise(scene: Scene, strength: float) -> Matrix:
    return np.asarray(strength * np.sqrt((scene.own**2).mean()) * scene.gaussian)


@dataclass(frozen=True)
class Attack:
    """`omniscient` attacks need the honest updates, so they cannot run in a deployment."""

    summary: str
    omniscient: bool
    strength: float
    reply: Callable[[Scene, float], Vector | Matrix]
    tunable: bool = True


ATTACKS = {
    "sign-flip": Attack("the own update, negated", False, 1.0, lambda s, z: -z * s.own),
    "scaling": Attack("the own update, scaled up", False, 50.0, lambda s, z: z * s.own),
    "noise": Attack("Gaussian noise", False, 10.0, _noise),
    "free-rider": Attack("the model unchanged", False, 1.0, lambda s, z: 0 * s.own, False),
    "label-flip": Attack("training on flipped labels", False, 1.0, lambda s, z: z * s.own),
    # Baruch, Baruch and Goldberg, 2019.
    "alie": Attack("a little is enough: μ + z·s", True, 1.0, lambda s, z: s.mean + z * s.std),
    # Xie, Koyejo and Gupta, 2019.
    "ipm": Attack("inner-product manipulation: −τ·μ", True, 6.0, lambda s, z: -z * s.mean),
    "min-max": Attack(
        "as far as the honest clients' greatest distance allows",
        True,
        1.0,
        lambda s, z: _within_distances(s, z, summed=False),
    ),
    "min-sum": Attack(
        "as far as the honest clients' summed distances allow",
        True,
        1.0,
        lambda s, z: _within_distances(s, z, summed=True),
    ),
    # Karimireddy, He and Jaggi, 2022.
    "mimic": Attack("copies of the most extreme honest client", True, 1.0, _mimic),
    "hide-top": Attack(
        "a shift along the top eigenvector", True, 0.7, lambda s, z: _hide(s, z, s.axis(0))
    ),
    "hide-mean": Attack(
        "a shift along −μ, under the top eigenvalue",
        True,
        1.0,
        lambda s, z: _hide(s, z, -_unit(s.mean)),
    ),
    "hide-quiet": Attack(
        "a shift along a quiet direction", True, 1.0, lambda s, z: _hide(s, z, s.quiet)
    ),
    "decoy": Attack("one far out, the rest along another direction", True, 1.0, _decoy),
    "graded": Attack("groups at doubling distances", True, 0.7, _graded),
}

# Multiples of an attack's usual strength that an adaptive attacker tries, on both sides.
_FACTORS = 2.0 ** np.array([-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2, 4])


def craft(name: str, scene: Scene, strength: float | None = None, disguise: str = "none") -> Matrix:
    """The attackers' replies, shape (f, d), at one strength."""
    attack = ATTACKS[name]
    reply = attack.reply(scene, attack.strength if strength is None else strength)
    return np.asarray(reply + scene.disguise(disguise), dtype=scene.own.dtype)


def strengths(name: str) -> Iterator[float]:
    """The two-sided log grid of an adaptive attack."""
    attack = ATTACKS[name]
    for factor in (*_FACTORS, *-_FACTORS) if attack.tunable else (1.0,):
        yield float(attack.strength * factor)


def worst_strength(name: str, scene: Scene, disguise: str, rule: Rule) -> tuple[float, float]:
    """The strength that moves `rule` furthest from the honest mean, and that distance."""

    def damage(strength: float) -> float:
        updates = np.vstack([scene.honest, craft(name, scene, strength, disguise)])
        return float(np.linalg.norm(rule(updates) - scene.mean))

    tried = {strength: damage(strength) for strength in strengths(name)}
    if ATTACKS[name].tunable:
        # A filter's worst case sits just before it notices, often between two grid points.
        for step in (2**0.25, 2**0.125):
            best = max(tried, key=tried.__getitem__)
            tried |= {near: damage(near) for near in (best * step, best / step)}
    return max(tried.items(), key=lambda trial: trial[1])


def forge(
    name: str,
    honest: Matrix,
    own: Matrix,
    rng: np.random.Generator,
    *,
    strength: float | None = None,
    disguise: str = "none",
    rule: Rule | None = None,
) -> Matrix:
    """The replies of f attackers, shape (f, d).

    `own` holds the updates that they computed honestly (for "label-flip", on flipped labels).
    With a `rule`, the strength is chosen against it; that and any disguise need `honest`.
    """
    if name not in ATTACKS:
        raise ValueError(f"unknown attack {name!r}; choose from {', '.join(ATTACKS)}")
    if disguise not in DISGUISES:
        raise ValueError(f"unknown disguise {disguise!r}; choose from {', '.join(DISGUISES)}")
    if not len(own):
        return own.copy()
    scene = Scene(honest, own, rng)
    if rule is not None:
        strength, _ = worst_strength(name, scene, disguise, rule)
    return craft(name, scene, strength, disguise)
