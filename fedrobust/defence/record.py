"""Gain and response: two figures over the rounds that tell a harmful node from a different one.

A node was sent the model x and answered with the step a. Next it is sent x + m, and answers b. An
honest step points down the node's own loss, however rare its data, so that

    gain      ½(a + b)·m    is how far that loss fell, by the trapezoid rule, and
    response  −(b − a)·m    is positive: the node stops asking for a move once it has got it.

Neither needs anything from the client, and both hold for a node that is seldom sampled. The
response is kept in two forms. As a *cosine* it shows who sends the reverse of a step. As a *slope*,
the share of a move that the next step takes back, it is 1 for a node whose reply does not depend
on the model at all. This file adds the figures up, and `findings.py` judges them.
"""

import numpy as np

from fedrobust.defence.probe import Probe, dots, references, unit_rows, usual_of
from fedrobust.defence.state import NodeState, Sums
from fedrobust.estimation.arrays import Matrix, Vector

_FADE = 0.9  # for each pair of steps, so that a node which turns bad late shows within ten rounds
_DROWNED = 2.0  # a reply's length in models; other weights of the same network have about 1
_MOSTLY_KEPT = 0.5  # signs kept less signs changed, as a share of all
_SUMMED, _FADING, _TESTS = (Sums._fields.index(name) for name in ("pairs", "weight", "doubt"))


def add_round(
    probe: Probe, records: list[NodeState], usual: float, losses: Vector
) -> tuple[Matrix, Sums]:
    """The nodes' sums with this round's steps added, and what those add: NaN without a pair."""
    is_first = np.array([each.sums is None for each in records])
    blank = np.zeros(len(Sums._fields))
    sums = np.array([blank if each.sums is None else each.sums for each in records])
    Sums(*sums.T).first_loss[is_first] = losses[is_first]
    rows = np.full_like(sums, np.nan)
    if not np.isnan(probe.moves[:, 0]).all():
        rows = np.column_stack(_this_pair(probe, usual, losses))
    is_paired = np.isfinite(rows[:, _SUMMED:]).all(axis=1)
    sums[is_paired, _FADING:_TESTS] *= _FADE
    sums[is_paired, _SUMMED:] += rows[is_paired, _SUMMED:]
    return sums, Sums(*np.where(is_paired, rows.T, np.nan))


def _this_pair(probe: Probe, usual: float, losses: Vector) -> Sums:
    steps, last, older, moves = probe.steps, probe.last_steps, probe.older_steps, probe.moves
    now, before, towards = unit_rows(steps), unit_rows(last), unit_rows(moves)
    ones, zeros = np.where(moves.any(axis=1), 1.0, np.nan), np.zeros(len(steps))
    # Every step counts at the usual length, so that one long step cannot buy a record.
    first, second = usual * dots(before, moves) / 2, usual * dots(now, moves) / 2
    # A falling learning rate shortens all steps. That is no answer to the model's move.
    shrunk = usual_of(np.sqrt(dots(steps, steps) / dots(older, older))) or 1.0
    # Each of these three is misled by something else: the move holds the last step's noise, an
    # older step knows an older model, and momentum or attackers change a step's length at will.
    turns = (now - before, now - unit_rows(older), steps - shrunk * older)
    cosine = np.mean([np.nan_to_num(-dots(unit_rows(turn), towards)) for turn in turns], axis=0)
    change, recent = unit_rows(probe.changes), probe.recent_moves
    own_path = unit_rows(last - older + (recent[-2] if len(recent) > 1 else np.nan))
    off_model_path = 2 - 2 * np.fmax.reduce(change @ unit_rows(recent).T, axis=1, initial=-1)
    off_own_path = 2 - 2 * dots(change, own_path)
    return Sums(
        first_loss=losses,
        pairs=ones,
        gain=first + second,
        gain_noise=(first - second) ** 2,
        weight=ones,
        cosine=cosine,
        squared_cosine=cosine**2,
        agreement=_agreement(unit_rows(turns[0])),
        taken_back=-dots(steps - last, probe.surprises),
        surprise=dots(moves, probe.surprises),
        off_own_path=np.where(np.isnan(off_own_path), off_model_path, off_own_path),
        off_model_path=off_model_path,
        trace=np.nan_to_num(_traces(probe)),
        loss=np.nan_to_num(losses),
        doubt=zeros,
        ignored=zeros,
        longest=zeros,
    )


def _agreement(turns: Matrix) -> Vector:
    """The median cosine of each node's change of direction with the other nodes'."""
    known = np.flatnonzero(np.isfinite(turns).all(axis=1))
    agreement = np.zeros(len(turns))
    if len(known) > 1:
        chosen = references(len(known))
        cosines = turns[known] @ turns[known[chosen]].T
        cosines[chosen, np.arange(len(chosen))] = 0  # a node and itself
        agreement[known] = np.median(cosines, axis=1)
    return agreement


def _traces(probe: Probe) -> Vector:
    """How many of the model's signs each reply has kept, where the usual one has 1 and chance 0.

    It is 1 too where it would say nothing: if training changes most signs, or a step is so long
    that it drowns the model.
    """
    replies = probe.steps + probe.sent
    kept = (np.sign(replies) * np.sign(probe.sent)).mean(axis=1)
    is_telling = dots(replies, replies) < _DROWNED**2 * (probe.sent @ probe.sent)
    usual = usual_of(kept)
    return np.asarray(np.where(is_telling & (usual > _MOSTLY_KEPT), kept / usual, 1.0))


def pooled(sums: Matrix, added: Sums, others: list[NodeState]) -> tuple[Sums, Sums]:
    """These rows and then the others', and `added`. Gradients are turned round into steps."""
    pool = Sums(*np.array([*sums, *(each.sums for each in others if each.sums is not None)]).T)
    paired = pool.pairs > 0
    if not paired.any() or max(np.median(pool.gain[paired]), np.median(pool.cosine[paired])) >= 0:
        return pool, added
    return _turned(pool), _turned(added)


def _turned(sums: Sums) -> Sums:
    return sums._replace(gain=-sums.gain, cosine=-sums.cosine, taken_back=-sums.taken_back)
