"""What attackers know in one round, and the directions and distances that they take from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.tasks.vectors import Shapes

Rule = Callable[[Matrix], Vector]

# How colluders avoid being copies of one another:
#   noise  independent noise with the honest per-coordinate deviation
#   blend  random mixes of the honest deviations, which have the honest covariance
#   faint  half of that, which is aimed at rules that discount look-alikes
#   own    each attacker's own honest deviation: real clients, moved together
DISGUISES = ("none", "noise", "blend", "faint", "own")


@dataclass(frozen=True)
class Moment:
    """Where a run stands, as far as every client can tell."""

    server_round: int
    model: Vector
    last_step: Vector  # the change of the global model in the round before
    shapes: Shapes = field(default_factory=dict)  # of the layers; if empty, there is just one


class Scene:
    """The honest clients' updates (h, d), and those that f attackers computed honestly (f, d).

    Each random draw is made once, so that all strengths of an attack meet the same luck.
    What an attack writes into `notes`, it finds there in its next round. `victim` is the row in
    `honest` of the client that some attacks aim at, or None in a round without it.
    """

    def __init__(
        self,
        honest: Matrix,
        own: Matrix,
        rng: np.random.Generator,
        moment: Moment | None = None,
        notes: dict[str, Vector] | None = None,
        victim: int | None = 0,
    ) -> None:
        self.honest, self.own, self.rng, self.victim = honest, own, rng, victim
        moment = moment or Moment(1, *np.zeros((2, own.shape[1]), own.dtype))
        self.server_round, self.model = moment.server_round, moment.model
        self.last_step = moment.last_step
        self.shapes = moment.shapes or {"model": (own.shape[1],)}
        self.notes = {} if notes is None else notes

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
        return self.rng.standard_normal(self.own.shape).astype(self.own.dtype)

    @cached_property
    def blend(self) -> Matrix:
        """For each attacker, a random mix of the honest deviations, with their covariance."""
        mixes = self.rng.standard_normal((len(self.own), len(self.honest)))
        mixes = np.asarray(mixes / len(self.honest) ** 0.5, self.own.dtype)
        return np.asarray(mixes @ self.deviations)

    @cached_property
    def _principal(self) -> tuple[float, Matrix]:
        """The honest spread, and the top three principal directions."""
        values, vectors = np.linalg.eigh(self.deviations @ self.deviations.T)
        axes = vectors[:, :-4:-1].T @ self.deviations
        return float(max(values[-1], 0) / len(self.honest)) ** 0.5, np.array([*map(unit, axes)])

    @property
    def spread(self) -> float:
        """The honest updates' standard deviation in the direction in which it is largest."""
        return self._principal[0]

    def axis(self, rank: int) -> Vector:
        """The direction in which the honest updates vary most (rank 0), or second or third most."""
        axes = self._principal[1]
        return np.asarray(axes[min(rank, len(axes) - 1)])

    @cached_property
    def quiet(self) -> Vector:
        """A direction in which the honest updates vary little."""
        direction = self.rng.standard_normal(len(self.mean)).astype(self.own.dtype)
        for rank in range(min(3, len(direction) - 1)):
            direction -= (direction @ self.axis(rank)) * self.axis(rank)
        return unit(direction)

    @property
    def hiding_distance(self) -> float:
        """How far attackers can move together before they add more variance than `spread`²."""
        return float(self.spread * (1 + len(self.honest) / len(self.own)) ** 0.5)

    def disguise(self, name: str) -> Matrix:
        """What each attacker adds to its reply, shape (f, d)."""
        if name == "noise":
            return self.gaussian * self.std
        if name in ("blend", "faint"):
            return self.blend if name == "blend" else self.blend / 2
        if name == "own":
            return np.asarray(self.own - self.own.mean(axis=0))
        if name != "none":
            raise ValueError(f"unknown disguise {name!r}; choose from {', '.join(DISGUISES)}")
        return np.zeros_like(self.own)


def unit(vector: Vector) -> Vector:
    return vector / (float(np.linalg.norm(vector)) or 1.0)
