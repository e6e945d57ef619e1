"""A test for nodes whose replies do not depend on the model that they are sent.

A stale checkpoint stands still while the others follow the model. A site that never loads the
weights takes all of the model's last move back, and goes its own way. Two kinds of honest site come
close. A slow one answers the model of a few rounds ago, but still follows its path. One that trains
much longer than the others forgets where it started, but leads the model, which its gain shows.
"""

import numpy as np

from fedrobust.defence.probe import Probe, usual_of
from fedrobust.defence.state import Sums
from fedrobust.estimation.arrays import Mask, Vector

RUNNING = 5  # rounds make a finding. In its first four, a slow site may answer the first model.
_LEAST_USUAL = 0.1  # slope, since a lower one is mostly noise
_LEAST_SLOPE, _STEEPER = 0.75, 0.3  # that accuses, and by how much it must exceed the usual one
_FORGOTTEN = 0.4  # of a move. If honest training may leave less of it, a reply need not follow.
_STILL = 0.55  # of how far the usual reply follows the model
# A reply goes its own way if it keeps to its own path within the first of these angles, and strays
# from the model's by more than the second, and by the factor more than from its own.
_SMOOTH, _ASTRAY, _FURTHER = 0.3, 0.15, 1.43
_ADRIFT, _ELSEWHERE = 0.5, 3.5  # the remoteness of such a reply, and of one from other weights
_NO_NEARER = 0.95  # A slow site's reply is nearer to an earlier model than to the one it was sent.
_LEFT_BEHIND, _LEADS = 0.5, 1.5  # in usual gains
_NO_TRACE = 0.35  # of the model's signs, where a usual reply keeps 1


def ignores_model(
    probe: Probe, pool: Sums, own: Sums, added: Sums, remoteness: Vector, training: Vector
) -> Mask:
    """Which nodes of `own` seem to, in this round.

    `training` is how much local training each node's examples explain; the usual node has 1.
    """
    usual = float(np.clip(usual_of(pool.slope), _LEAST_USUAL, 1))
    # More training forgets more of a move. Allow for twice as much as the count explains.
    should_follow = (1 - usual) ** (2 * training) > _FORGOTTEN
    is_deaf = own.takes_all_back & (own.slope > max(_LEAST_SLOPE, usual + _STEEPER))
    is_deaf &= own.gain < _LEADS * abs(usual_of(pool.gain))

    # If noise turns the model, no reply seems to follow it far. Then only the slope can tell.
    stands_still = probe.followed < _STILL * np.where(is_deaf, 1, min(usual_of(probe.followed), 1))
    is_stale = stands_still & (added.gain < _LEFT_BEHIND * abs(usual_of(added.gain)))

    off_own, off_model = np.sqrt(np.abs([own.off_own_path, own.off_model_path]) / own.weight)
    goes_own_way = (off_own < _SMOOTH) & (off_model > np.maximum(_ASTRAY, _FURTHER * off_own))
    goes_own_way &= should_follow & (remoteness > _ADRIFT) & (probe.nearness > _NO_NEARER)
    is_elsewhere = (remoteness > _ELSEWHERE) & probe.persists
    has_no_trace = own.trace / own.weight < _NO_TRACE  # New random weights drown any slope.
    is_unloaded = (is_deaf & (goes_own_way | is_elsewhere)) | has_no_trace
    return np.asarray((should_follow & is_stale) | is_unloaded)
