"""From the sums of `record.py` to the findings "reversed", "ignores-model" and "at-odds".

Every figure is judged beside the other nodes', never by itself. A finding stands until the node
behaves as the others do, since the evidence for it fades as the model converges.
"""

from dataclasses import dataclass

import numpy as np

from fedrobust.defence.context import Round
from fedrobust.defence.probe import Probe
from fedrobust.defence.record import Sums, add_round, pooled
from fedrobust.defence.sizes import HUGE
from fedrobust.defence.state import NodeState, column
from fedrobust.estimation.arrays import NORMAL_MAD, Mask, Matrix, Vector
from fedrobust.reporting import signs

_LEAST_NODES = 3  # among fewer, nothing is usual

# A reversed node's cosine lies so many standard errors below zero, and so many scatters below the
# usual one. Honest nodes of a network that is far from convex pass either bar now and then.
_BELOW_ZERO, _BELOW_USUAL = 1.5, 3.5
# In usual gains. Each one that a node falls short of the first lowers both bars by one, but by no
# more than the second: attackers can push an honest node's gain as low as they like.
_SOUND_GAIN, _MOST_SHORTFALL = 0.5, 2.5
_NO_YARDSTICK = 3.5  # standard errors below zero, from which a cosine does not say what is usual

# A node ignores the model if its slope is what twice the local steps of the keenest honest node
# would give, and at least the first of these. If that bar is above the second, honest training
# forgets the model too.
_LEAST_SLOPE, _MOST_BAR = 0.3, 0.85
# In usual steps. A model that moves less does so where few sites have data, and an honest slope is
# steep there, so only the higher bar counts.
_LEAST_MOVE = 0.3
_CALM_CHANGE = 1.5  # in moves. A step that changes by more overshoots, and that takes training.
# Where training is noisy all steps change by more. Within so many times the usual change, a slope
# still counts if it is above both bars and the honest ones are below both.
_USUAL_CHANGE = 3.0
# A reply from other weights keeps no trace of the model. One reply is noisier than a mean of them.
_NO_TRACE, _SOME_TRACE = 0.35, 0.6

_AT_ODDS = 1.5  # standard errors by which a gain is below zero
# Clipping and noise for privacy hide a gain. So a node is at odds too if the loss it reports is
# so many times its own first and the others', while theirs has fallen.
_RISEN = 1.4


@dataclass(frozen=True)
class Steps:
    """A round's steps, a row for each node.

    `usual` is the length of a step of size 1, `larger` each site's allowance for its examples, and
    `losses` what each reports of itself, or NaN.
    """

    probe: Probe
    records: list[NodeState]
    sizes: Vector
    usual: float
    larger: Vector
    losses: Vector

    def onsets(self, sign: str) -> Vector:
        """The round since which each node has had this finding, or NaN."""
        last = (each.signs[-1][1] if each.signs else {} for each in self.records)
        return np.array([each.get(sign, np.nan) for each in last])


@dataclass(frozen=True)
class Record:
    """The round's nodes' records with this round added.

    Attributes
    ----------
    gains : ndarray
        NaN for a node with too few pairs of steps.
    usual_gain : float
        NaN unless it is positive.
    trains, is_sound : ndarray
        The nodes whose gain and response are both those of training; and in this round too.
    findings : dict
        For each sign, the round from which its evidence runs, or NaN.
    """

    sums: Matrix
    gains: Vector
    usual_gain: float
    trains: Mask
    is_sound: Mask
    findings: dict[str, Vector]


def update_record(this: Round, steps: Steps) -> Record:
    """Add this round's steps, and judge its nodes beside those that were lately heard."""
    sums, added = add_round(steps.probe, steps.records, steps.sizes, steps.usual, steps.losses)
    pool, count = pooled(sums, this.earlier), len(sums)
    gains = np.where(pool.is_known, pool.gain, np.nan)
    if pool.is_known.sum() < _LEAST_NODES:
        return Record(sums, gains[:count], np.nan, np.zeros(count, bool), np.zeros(count, bool), {})
    usual_gain = float(np.nanmedian(gains))
    usual_gain = usual_gain if usual_gain > 0 else np.nan

    is_reversed = _is_reversed(pool, steps, gains / usual_gain)
    ignores = _ignores_model(this, pool, steps)
    is_at_odds = (gains < -_AT_ODDS * pool.gain_noise**0.5) & (usual_gain > 0)
    is_at_odds = (is_at_odds | _has_risen(pool))[:count] & ~ignores & ~is_reversed
    marks = {signs.REVERSED: is_reversed, signs.IGNORES_MODEL: ignores, signs.AT_ODDS: is_at_odds}
    since = column(steps.records, "sound") + 1
    findings = {
        sign: np.where(mark, np.fmin(steps.onsets(sign), since), np.nan)
        for sign, mark in marks.items()
    }
    trains = ((pool.cosine > 0) & (gains > 0))[:count] & ~ignores & ~is_reversed
    is_sound = trains & (added.cosine > 0) & (added.gain > 0)
    return Record(sums, gains[:count], usual_gain, trains, is_sound, findings)


def _is_reversed(pool: Sums, steps: Steps, gains: Vector) -> Mask:
    """Whose response is negative, unlike the others'. `gains` are in usual ones, or NaN."""
    cosines, weight, count = pool.mean(pool.cosine), pool.weight, len(steps.sizes)
    variances = np.maximum(pool.mean(pool.squared_cosine) - cosines**2, 0) * weight / (weight - 1)
    # By the usual node's variance, so that no node can hide in noise of its own making.
    errors = np.sqrt(np.nanmedian(variances) / weight)
    shortfall = np.nan_to_num(np.clip(_SOUND_GAIN - gains, 0, _MOST_SHORTFALL))
    below_zero = np.where(cosines < 0, shortfall - cosines / errors, 0)
    # Many attackers together would widen the scatter enough to hide in it.
    yardstick = cosines[(below_zero < _NO_YARDSTICK) | (cosines >= np.nanmedian(cosines))]
    usual = float(np.nanmedian(yardstick))
    scatter = np.fmax(np.nanmedian(np.abs(yardstick - usual)) / NORMAL_MAD, errors)
    is_apart = (below_zero > _BELOW_ZERO) & (shortfall + (usual - cosines) / scatter > _BELOW_USUAL)
    # The others must respond, and plainly so if the node's gain is positive, as skew may make it.
    is_apart &= usual > np.where(gains < 0, scatter / 2, scatter)
    plain = pool.mean(pool.plain_cosine)  # Where it is plainly positive in others, it acquits.
    is_apart &= ~((plain > 0) & (np.nanmedian(plain) > errors))
    is_new = is_apart[:count] & (steps.sizes < HUGE)  # Diverging looks like anything.
    is_mended = cosines[:count] > max(usual / 2, 0)
    return np.asarray(is_new | ((steps.onsets(signs.REVERSED) > 0) & ~is_mended))


def _ignores_model(this: Round, pool: Sums, steps: Steps) -> Mask:
    """Whose replies do not follow the model."""
    count, known = len(steps.sizes), pool.is_known
    own = Sums(*(each[:count] for each in pool))
    slopes = np.where(known, np.nan_to_num(pool.taken_back / pool.across), np.nan)
    keenest = np.sort(slopes[known])[-1 - max(this.settings.liars(int(known.sum())), 1)]
    slope, keenest = slopes[:count], float(np.clip(keenest, 0, 1))

    # An honest site keeps this much of a move, and less if it has more examples or, to judge by a
    # long first step from the same weights, more zeal.
    kept = min(1 - _LEAST_SLOPE, (1 - keenest) ** 2)
    began_elsewhere = (own.first_trace < _SOME_TRACE) | (own.first_size >= HUGE)
    zeal = np.where(began_elsewhere, 1, own.first_size)
    bar = np.minimum(1 - kept ** np.maximum(steps.larger, zeal), _MOST_BAR)

    # A converged model only jitters with the nodes' noise. A node's own part in that is missing
    # from its next step, which looks like taking the move back.
    weights = column(steps.records, "shares") / column(steps.records, "rounds") / count
    taken = slope - weights * np.maximum(own.changed - slope**2 * own.moved, 0) / 2 / own.across
    changes = np.sqrt(pool.mean(pool.changed))
    is_calm = own.changed < _CALM_CHANGE**2 * own.moved
    is_usual = changes[:count] < _USUAL_CHANGE * np.nanmedian(changes)
    takes_much = (taken > bar) & is_calm & (own.mean(own.moved) > (_LEAST_MOVE * steps.usual) ** 2)
    takes_all = np.minimum(taken, np.sqrt(own.changed / own.moved)) > _MOST_BAR
    takes_all &= is_calm | (is_usual & (keenest < _LEAST_SLOPE))
    is_new = (takes_much | takes_all) & (1 - kept**steps.larger < _MOST_BAR) & (steps.sizes >= 1)
    # A node that was sampled in rounds close together has seen only the model's jitter.
    is_new &= 2 * own.moved > np.median(pool.moved[known])

    is_new |= ~is_calm & (own.mean(own.trace) < _NO_TRACE)  # New random weights drown any slope.
    stands = (steps.onsets(signs.IGNORES_MODEL) > 0) & (slope > max(keenest, _LEAST_SLOPE))
    return np.asarray(is_new | stands)


def _has_risen(pool: Sums) -> Mask:
    losses, first = pool.mean(pool.loss), pool.first_loss
    is_known = (losses > 0) & (first > 0)
    if is_known.sum() < _LEAST_NODES or np.median((losses / first)[is_known]) >= 1:
        return np.zeros_like(is_known)
    return np.asarray(is_known & (losses > _RISEN * np.maximum(first, np.median(losses[is_known]))))
