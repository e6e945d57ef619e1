"""Steps that look made up and not trained: noise, fixed signs, the server's own step, or a copy.

Each test goes by what a node alone decides, so that others cannot make an honest step fail it.
What most nodes do marks nobody.
"""

import numpy as np

from fedrobust.defence.probe import MUCH_THE_SAME, Probe, dots, references, unit_rows, usual_of
from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector, group_means
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.reporting import signs

_ENOUGH = 32  # entries in which two steps must both move for their signs to mean anything
_PATTERN = 128  # entries. Fewer may all keep their signs by chance.
# A step's kinship is its mean squared agreement with the others', where chance gives 1. Noise stays
# below the first in 99 cases of 100. Where the usual kinship is under the second that bar falls
# with it, and under half of the second it means nothing.
_UNRELATED, _RELATED = 3.0, 12.0
# Noisy nodes drag a median agreement down, and attackers can raise a mean at will. This quantile
# withstands a third of either. By chance it is about 1 too.
_QUANTILE = 2 / 3
_DIFFERENT = 0.3  # radians between two steps
_REPEATED = 0.001  # of the usual angle between a node's steps: no more than rounding
_ALL_SIGNS = 0.9  # the entries' mean size over their root mean square; Gaussian ones have 0.8
_FORESEEN = 0.5  # of the surprise in the model's last move; training misses it by about all of it

_SKETCH = 24  # random directions along which copies are sought
_TWINS = 0.05  # of the distance between honest neighbours
_LEAST_ENTRIES = 8  # In a smaller model, honest replies coincide by chance.


def forgeries(probe: Probe, is_small: Mask) -> dict[str, Mask]:
    """The steps that look made up, by sign. A small site claims fewer examples than most."""
    now, last = unit_rows(probe.steps), unit_rows(probe.last_steps)
    if now.shape[1] < _ENOUGH:
        return {}
    means, medians, quantiles = _kinships(now)
    return {
        signs.UNRELATED: _is_noise(now, last, means, quantiles),
        signs.STEADY: _is_steady(now, last, medians < _UNRELATED, is_small),
        signs.REPLAY: _is_replay(now, probe),
    }


def _kinships(now: Matrix) -> tuple[Vector, Vector, Vector]:
    """Each step's squared inner products with others, over chance: mean, median and `_QUANTILE`.

    Steps from training one model agree or disagree beyond chance, however different the data.
    Chance is what flipping the entries' signs at random would give, so entries that only one of
    two steps moves, such as a site's own rows of an embedding, say nothing.
    """
    chosen = references(len(now))
    squares, moved = np.square(now), (now != 0).astype(now.dtype)
    agreements = (now @ now[chosen].T) ** 2 / (squares @ squares[chosen].T)
    agreements[moved @ moved[chosen].T < _ENOUGH] = np.nan
    agreements[chosen, np.arange(len(chosen))] = np.nan  # a step and itself
    known, rows = np.isfinite(agreements).sum(axis=1), np.arange(len(now))
    medians, quantiles = np.sort(agreements)[rows, np.outer([0.5, _QUANTILE], known).astype(int)]
    return np.nansum(agreements, axis=1) / known, medians, quantiles


def _is_noise(now: Matrix, last: Matrix, means: Vector, quantiles: Vector) -> Mask:
    """Steps that are unrelated to the others', which are related. See `_kinships` for the rest."""
    # Rare data gives an unrelated step too, but much the same one in every round.
    beyond_chance = np.sqrt(_RELATED * dots(np.square(now), np.square(last)))
    persists = np.abs(dots(now, last)) > np.minimum(beyond_chance, MUCH_THE_SAME)
    # By the quantiles too, or attackers could make all steps but their victim's seem related.
    clarity = min(usual_of(np.minimum(means, quantiles)) / _RELATED, 1)
    return np.asarray((means < clarity * _UNRELATED) & ~persists & (clarity > 0.5))


def _is_steady(now: Matrix, last: Matrix, is_unrelated: Mask, is_small: Mask) -> Mask:
    """Steps that repeat the node's last, or differ much from it but in no entry's sign."""
    products, angles = now * last, np.linalg.norm(now - last, axis=1)
    flipped, kept = (products < 0).sum(axis=1), (products > 0).sum(axis=1)
    is_patterned = (flipped == 0) & (kept >= _PATTERN) & (angles > _DIFFERENT) & is_unrelated
    # A site with one class keeps its signs in a linear model too, but most of them are alike.
    is_patterned &= np.abs(np.sign(now).sum(axis=1)) < kept / 2
    is_repeated = (kept >= _ENOUGH) & (angles < _REPEATED * usual_of(angles))
    # A single step of Adam is all signs, and may come out the same twice.
    is_all_signs = np.abs(now).sum(axis=1) > _ALL_SIGNS * np.sqrt(flipped + kept)
    is_one_step = is_all_signs & (is_small | (is_all_signs.mean() > 0.5))
    return np.asarray(is_patterned | (is_repeated & ~is_one_step))


def _is_replay(now: Matrix, probe: Probe) -> Mask:
    """Steps that copy the model's last move, even the part of it that is new to the node.

    A move that resembles the node's own last step proves nothing: it may be the node that leads.
    """
    if not len(probe.earlier):
        return np.zeros(len(now), bool)
    move = probe.recent_moves[-1]
    length = np.linalg.norm(move)
    misses = np.linalg.norm(length * now - move, axis=1)
    return np.asarray(misses < _FORESEEN * np.linalg.norm(probe.surprises, axis=1))


def twins(cloud: Cloud, eligible: Mask, is_ordinary: Mask) -> Indices:
    """For each reply, the first of its near copies. If most are copies, none counts as one.

    That is so under secure aggregation. The ordinary replies say how near honest ones come.
    """
    from scipy.spatial import KDTree, distance  # here, since clients import this package too

    first = np.arange(len(eligible))
    rows = np.flatnonzero(
        eligible & np.logical_or.reduceat(cloud.in_range, cloud.source.table.starts)
    )
    if is_ordinary[rows].sum() < 3 or cloud.source.table.dimension < _LEAST_ENTRIES:
        return first
    rng, width = np.random.default_rng(0), cloud.points.shape[1]
    mix = np.eye(width) if width <= _SKETCH else rng.standard_normal((width, _SKETCH))
    points = cloud.points @ mix.astype(cloud.points.dtype)
    points = group_means(points.astype(np.float64), cloud.in_range * 1.0, cloud.sizes)[rows]
    some = points[rng.permutation(np.flatnonzero(is_ordinary[rows]))[: _SKETCH**2 // 8]]
    nearest = np.partition(distance.cdist(some, points), 1, axis=1)[:, 1]
    # Both are an honest reply's, whether a minority coincides or lies far out.
    usual = (np.quantile(nearest, 0.75), np.quantile(distance.pdist(some), 1 / 3, method="higher"))
    radius = _TWINS * float(min(usual))
    if 2 * (nearest <= radius).sum() > len(nearest) + 1:
        return first
    gaps, _ = KDTree(points).query(points, k=[2], distance_upper_bound=radius)
    waiting = np.flatnonzero(np.isfinite(gaps[:, 0]))
    while len(waiting):
        is_member = np.linalg.norm(points[waiting] - points[waiting[0]], axis=1) <= 3 * radius
        first[rows[waiting[is_member]]] = rows[waiting[0]]
        waiting = waiting[~is_member]
    return first
