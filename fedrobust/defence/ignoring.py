"""A test for nodes whose replies do not depend on the model that they are sent.

Such a node takes all of the model's last move back. So does an honest slow site, which answers
the model of a few rounds ago. But that one still follows the model's path, only later. A stale
checkpoint stands still, and a site that never loads the weights goes its own way.
"""

import numpy as np

from fedrobust.defence.probe import usual_of
from fedrobust.defence.state import Sums
from fedrobust.estimation.arrays import Mask, Vector

RUNNING = 5  # rounds make a finding. In its first four, a slow site may answer the first model.
_LEAST_USUAL = 0.1  # slope, since a lower one is mostly noise
_LEAST_SLOPE, _STEEPER = 0.75, 0.3  # that accuses, and by how much it must exceed the usual one
_STILL = 0.4  # of the model's move: a reply that follows less of it stands still
# A reply goes its own way if it keeps to its own path within the first of these angles, and strays
# from the model's by more than the second, and by the factor more than from its own.
_SMOOTH, _ASTRAY, _FURTHER = 0.3, 0.15, 1.43
_ELSEWHERE = 2.5  # the remoteness of a reply from other weights
_NO_TRACE = 0.35  # of the model's signs, where a usual reply keeps 1


def ignores_model(
    pool: Sums, own: Sums, remoteness: Vector, persists: Mask, allowed: Vector
) -> Mask:
    """Which nodes of `own` seem to, in this round. `allowed` is what their counts explain."""
    usual = float(np.clip(usual_of(pool.slope), _LEAST_USUAL, 1))
    is_deaf = own.takes_all_back & (own.slope > max(_LEAST_SLOPE, usual + _STEEPER))
    # More local steps forget more of a move. These are twice as many as the site's count explains.
    should_follow = (1 - usual) ** (2 * allowed) > _STILL
    stands_still = own.followed < _STILL**2 * own.moved
    off_own, off_model = np.sqrt(np.abs([own.off_own_path, own.off_model_path]) / own.weight)
    goes_own_way = (off_own < _SMOOTH) & (off_model > np.maximum(_ASTRAY, _FURTHER * off_own))
    is_elsewhere = (remoteness > _ELSEWHERE) & persists
    is_not_late = (should_follow & (stands_still | goes_own_way)) | is_elsewhere
    has_no_trace = own.trace / own.weight < _NO_TRACE  # New random weights drown any slope.
    return np.asarray((is_deaf & is_not_late) | has_no_trace)
