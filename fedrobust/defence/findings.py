"""From the sums of `record.py` to the findings that take several rounds to make.

Every figure is judged beside the other nodes'. The bars were set on honest federations drawn at
random, so that under one run in 100 ever names a suspect: see the benchmark `calibration`.
"""

from dataclasses import dataclass

import numpy as np

from fedrobust.defence.probe import Probe, usual_of
from fedrobust.defence.record import add_round, pooled
from fedrobust.defence.sizes import MOST_EXPLAINED, allowance, median_count
from fedrobust.defence.state import NodeState, Sums, column
from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.reporting import signs

# Doubt is a running sum of the evidence for reversal, in standard deviations of a response. From
# the first bar it costs a node its weight. The second names the node, and grows with the logarithm
# of the node's rounds, as each is another chance to pass it.
_HELD_BACK, _NAMED = 2.0, 2.6
_SOMETIMES_LATE = 0.2  # a slope that no reversed step has, but a site that is slow now and then
_DOUBT_FADES = 0.98  # in a round, so that a node is cleared even if nothing responds any more
_ONE_ROUND = (-5.0, 2.0)  # the most that a round takes from doubt, and adds to it
_FOR_GAIN = 0.6  # what a usual gain takes from each round's evidence, and as great a loss adds
_LEAST_SCATTER = 0.1  # of a cosine
_PLAIN_RESPONSE = 0.5  # in standard deviations. Where the usual one is less, evidence counts less.
# Training with less of a slope crawls over the plateau where it began. There a loss may curve the
# wrong way for long, and each round only repeats the evidence of the last.
_PLAIN_SLOPE = 0.01

_OF_PEAK = 0.7  # of the run's longest usual step: remoteness is never measured by a shorter one
_TAKES_ALL = (0.6, 1.3)  # slopes that count as 1
_STEEPER = 0.3  # than the usual slope
_LEAST_SLOPE = 0.1  # that is taken as usual, since a lower one is mostly noise
_DEAF = 0.75  # the least slope that accuses
_ELSEWHERE = 2.5  # the remoteness of a reply from other weights
_OWN_WAY = 0.7  # its angle to its own path, over that to the model's
_SMOOTH = 0.3  # radians from its own path
_SAME_WAY = 0.15  # radians from the model's path, into which attackers could bend that path
_STILL = 0.4  # of the model's move: a reply that follows less of it stands still
_NO_TRACE = 0.35
_RUNNING = 5  # rounds; in its first four, a slow site may answer the first model every time

_AT_ODDS = (1.5, 0.2)  # how far a gain is below zero, in standard errors and in usual gains
# Clipping and noise for privacy hide a gain. So a node is at odds too if the loss it reports is
# so many times its own first and the others', while theirs has fallen.
_RISEN = 1.4
_FEW = 0.25  # of the nodes. If more are at odds, the sites' data pulls two ways.
_SHORT = 0.1  # in usual steps
_SIZE_POWER = 1.5  # With momentum, a step shrinks faster than its site does.


@dataclass(frozen=True)
class Steps:
    """A round's steps, a row for each node, with the counts and losses that the nodes report."""

    probe: Probe
    records: list[NodeState]
    sizes: Vector
    usual: float  # the length of a step of size 1
    peak: float  # the most that this has been in the run
    counts: Vector
    losses: Vector


@dataclass(frozen=True)
class Record:
    """The round's nodes' records with this round added."""

    sums: Matrix
    gains: Vector  # NaN for a node with too few pairs of steps
    usual_gain: float  # NaN unless it is positive
    peak: float
    converged: float  # by how much the usual step has shrunk, as far as that counts; at least 1
    remoteness: (
        Vector  # from the nearest recent model, in usual steps, beyond what a count explains
    )
    trains: Mask  # whose gain and response are both those of training
    is_sound: Mask  # and in this round too
    is_doubted: Mask  # whose record should cost it its weight
    findings: dict[str, Vector]  # for each sign, the round from which its evidence runs, or NaN


def update_record(steps: Steps, others: list[NodeState]) -> Record:
    """Add this round's steps, and judge its nodes beside the `others` that were lately heard."""
    sums, added = add_round(steps.probe, steps.records, steps.usual, steps.losses)
    pool, added = pooled(sums, added, others)
    own, kept = Sums(*(each[: len(sums)] for each in pool)), Sums(*sums.T)  # The second writes.
    usual_gain = usual_of(np.where(pool.pairs > 0, pool.gain, np.nan))
    usual_gain = usual_gain if usual_gain > 0 else np.nan
    allowed = allowance(steps.counts, MOST_EXPLAINED)
    # A step may be long beside today's usual one merely because the others have converged.
    converged = max(_OF_PEAK * steps.peak / steps.usual, 1)
    remoteness = steps.sizes * steps.probe.nearness / (converged * allowed)

    name_at = _NAMED * (1 + np.log(np.maximum(own.pairs, 1)))
    doubt = _DOUBT_FADES * own.doubt + _evidence_of_reversal(pool, own, added, usual_gain)
    kept.doubt[:] = np.where(np.isnan(doubt), own.doubt, doubt.clip(0, 2 * name_at))
    is_elsewhere = (remoteness > _ELSEWHERE) & steps.probe.persists
    kept.ignored[:] = (own.ignored + 1) * _ignores_model(pool, own, is_elsewhere, allowed)
    explained = np.minimum(steps.counts / median_count(steps.counts), 1) ** _SIZE_POWER
    kept.longest[:] = np.fmax(own.longest, np.minimum(steps.sizes / explained, 1))

    is_reversed = (kept.doubt > name_at) & ~(own.slope > _SOMETIMES_LATE)
    ignores = kept.ignored >= _RUNNING
    is_doubted = (kept.doubt > _HELD_BACK) | ignores
    marks = {
        signs.REVERSED: is_reversed,
        signs.IGNORES_MODEL: ignores,
        signs.AT_ODDS: _is_at_odds(pool, usual_gain)[: len(sums)] & ~is_doubted,
        signs.SHORT_STEP: kept.longest < _SHORT,
    }
    since = column(steps.records, "sound") + 1
    findings = {
        sign: np.where(mark & own.is_known, np.fmin(_onsets(steps.records, sign), since), np.nan)
        for sign, mark in marks.items()
    }
    gains = np.where(own.is_known, own.gain, np.nan)
    trains = (own.cosine > 0) & (gains > 0) & ~is_doubted
    is_sound = trains & (added.cosine > 0) & (added.gain > 0)
    masks = (trains, is_sound, is_doubted)
    return Record(sums, gains, usual_gain, steps.peak, converged, remoteness, *masks, findings)


def _onsets(records: list[NodeState], sign: str) -> Vector:
    """The round since which each node has had this finding, or NaN."""
    return np.array(
        [each.signs[-1][1].get(sign, np.nan) if each.signs else np.nan for each in records]
    )


def _evidence_of_reversal(pool: Sums, own: Sums, added: Sums, usual_gain: float) -> Vector:
    """Positive if this round's response is nearer to the reverse of the usual one than to it."""
    means, squares = pool.cosine / pool.weight, pool.squared_cosine / pool.weight
    usual = usual_of(means)
    scatter = max(usual_of(np.sqrt(np.abs(squares - 2 * usual * means + usual**2))), _LEAST_SCATTER)
    # Attackers can push an honest node's gain as low as they like, so it only tips the balance.
    gains = np.nan_to_num(own.gain / usual_gain).clip(-1, 1)
    evidence = np.clip(-added.cosine / scatter, *_ONE_ROUND) - _FOR_GAIN * gains
    evidence *= np.clip(usual / scatter / _PLAIN_RESPONSE, 0, 1)
    evidence *= min(usual_of(np.abs(pool.slope)) / _PLAIN_SLOPE, 1)
    # A node that turns as the others do is not reversed, and neither is one that lags behind.
    agrees = own.agreement / own.weight > max(usual_of(pool.agreement / pool.weight) / 2, 0)
    return np.where(agrees | _takes_all_back(own), np.minimum(evidence, 0), evidence)


def _takes_all_back(sums: Sums) -> Mask:
    return np.asarray((sums.slope > _TAKES_ALL[0]) & (sums.slope < _TAKES_ALL[1]))


def _ignores_model(pool: Sums, own: Sums, is_elsewhere: Mask, allowed: Vector) -> Mask:
    """Whose reply does not follow the model's last move, and not because it comes late."""
    usual = float(np.clip(usual_of(pool.slope), _LEAST_SLOPE, 1))
    is_deaf = _takes_all_back(own) & (own.slope > max(_DEAF, usual + _STEEPER))
    # More local steps forget more of a move. These are twice as many as the site's count explains.
    should_follow = (1 - usual) ** (2 * allowed) > _STILL
    stands_still = own.followed < _STILL**2 * own.moved
    off_own, off_model = np.sqrt(np.abs([own.off_own_path, own.off_model_path]) / own.weight)
    goes_own_way = (off_own < np.minimum(_OWN_WAY * off_model, _SMOOTH)) & (off_model > _SAME_WAY)
    is_not_late = (should_follow & (stands_still | goes_own_way)) | is_elsewhere
    has_no_trace = own.trace / own.weight < _NO_TRACE  # New random weights drown any slope.
    return np.asarray((is_deaf & is_not_late) | has_no_trace)


def _is_at_odds(pool: Sums, usual_gain: float) -> Mask:
    """For whom the model gets worse, by its steps or by its own word, while few others' does."""
    errors, share = _AT_ODDS
    has_lost = pool.gain < -np.maximum(errors * pool.gain_noise**0.5, share * usual_gain)
    has_lost &= ~(pool.slope > _TAKES_ALL[0])  # A slow site's steps point back at an old model.
    losses = np.where((pool.loss > 0) & (pool.first_loss > 0), pool.loss / pool.weight, np.nan)
    has_risen = losses > _RISEN * np.maximum(pool.first_loss, usual_of(losses))
    is_at_odds = has_lost | (has_risen & (0 < usual_of(losses / pool.first_loss) < 1))
    return np.asarray(is_at_odds & (is_at_odds.sum() <= max(_FEW * (pool.pairs > 0).sum(), 1)))
