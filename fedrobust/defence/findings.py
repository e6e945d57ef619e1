"""From the sums of `record.py` to the findings that take several rounds to make.

Every figure is judged beside the other nodes'. The bars were set on honest federations drawn at
random, so that about one run in 100 ever names a suspect: see the benchmark `calibration`.
"""

from dataclasses import dataclass

import numpy as np

from fedrobust.defence import ignoring, reversal
from fedrobust.defence.probe import Probe, usual_of
from fedrobust.defence.record import add_round, pooled
from fedrobust.defence.sizes import MOST_EXPLAINED, allowance, median_count
from fedrobust.defence.state import TAKES_ALL, NodeState, Sums, column, last_values
from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.reporting import signs

# A step may be long beside today's usual one merely because the others have converged. So what
# accuses is measured by no less than this share of the longest usual step that the run has had.
_OF_PEAK = 0.7
_AT_ODDS = (1.5, 0.2)  # how far a gain is below zero, in standard errors and in usual gains
# Clipping and noise for privacy hide a gain. So a node is at odds too if the loss it reports is
# so many times its own first and the others', while theirs has fallen.
_RISEN = 1.4
_FEW = 0.25  # of the nodes. If more are at odds, the sites' data pulls two ways.
_SHORT = 0.1  # in usual steps
_SIZE_POWER = 1.5  # With momentum, a step grows faster than its site does.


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
    remoteness: Vector  # its distance from all recent models, in steps that would be usual for it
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
    converged = max(_OF_PEAK * steps.peak / steps.usual, 1)
    remoteness = steps.sizes * steps.probe.nearness / (converged * allowed)

    kept.doubt[:] = reversal.doubts(pool, own, added, usual_gain)
    training = allowed**_SIZE_POWER
    seems_to = ignoring.ignores_model(steps.probe, pool, own, added, remoteness, training)
    kept.ignored[:] = (own.ignored + 1) * seems_to
    explained = np.minimum(steps.counts / median_count(steps.counts), 1) ** _SIZE_POWER
    kept.longest[:] = np.fmax(own.longest, np.minimum(steps.sizes / explained, 1))

    ignores = kept.ignored >= ignoring.RUNNING
    is_doubted = (kept.doubt > reversal.HELD_BACK) | ignores
    was_named = ~np.isnan(last_values(steps.records, signs.REVERSED))
    marks = {
        signs.REVERSED: reversal.is_reversed(pool, own._replace(doubt=kept.doubt), was_named),
        signs.IGNORES_MODEL: ignores,
        signs.AT_ODDS: _is_at_odds(pool, usual_gain)[: len(sums)] & ~is_doubted,
        signs.SHORT_STEP: kept.longest < _SHORT,
    }
    since = column(steps.records, "sound") + 1
    findings = {}
    for sign, mark in marks.items():
        onsets = np.fmin(last_values(steps.records, sign), since)
        findings[sign] = np.where(mark & own.is_known, onsets, np.nan)
    gains = np.where(own.is_known, own.gain, np.nan)
    trains = (own.cosine > 0) & (gains > 0) & ~is_doubted
    is_sound = trains & (added.cosine > 0) & (added.gain > 0)
    masks = (trains, is_sound, is_doubted)
    return Record(sums, gains, usual_gain, steps.peak, converged, remoteness, *masks, findings)


def _is_at_odds(pool: Sums, usual_gain: float) -> Mask:
    """For whom the model gets worse, by its steps or by its own word, while few others' does."""
    errors, share = _AT_ODDS
    has_lost = pool.gain < -np.maximum(errors * pool.gain_noise**0.5, share * usual_gain)
    has_lost &= ~(pool.slope > TAKES_ALL[0])  # A slow site's steps point back at an old model.
    losses = np.where((pool.loss > 0) & (pool.first_loss > 0), pool.loss / pool.weight, np.nan)
    has_risen = losses > _RISEN * np.maximum(pool.first_loss, usual_of(losses))
    is_at_odds = has_lost | (has_risen & (0 < usual_of(losses / pool.first_loss) < 1))
    return np.asarray(is_at_odds & (is_at_odds.sum() <= max(_FEW * (pool.pairs > 0).sum(), 1)))
