"""A sequential test for nodes that send the reverse of a training step.

A node's *doubt* is a running sum that never falls below zero, as in Page's CUSUM. A round adds to
it if the node's response is nearer to the reverse of the usual one than to the usual one, and else
takes from it. The unit is the standard deviation of a response.
"""

import numpy as np

from fedrobust.defence.probe import usual_of
from fedrobust.defence.state import Sums
from fedrobust.estimation.arrays import Mask, Vector

HELD_BACK = 2.0  # the doubt that costs a node its weight, as it does an honest one in 500 rounds
_NAMED = 2.6  # the doubt that names it, before allowing for the number of its rounds
_CLEARLY = 1.5  # standard errors below zero. With more, true reversals begin to go unnamed.
_FADE = 0.98  # in a round, so that a node is cleared even if nothing responds any more
_ONE_ROUND = (-5.0, 2.0)  # the most that a round takes from doubt, and adds to it
_FOR_GAIN = 0.6  # what a usual gain takes from each round's evidence, and as great a loss adds
_LEAST_SCATTER = 0.1  # of a cosine
# Evidence counts less where the usual node barely responds: by under the first of these standard
# deviations, or with a slope under the second. Such training crawls over the plateau where it
# began. There a loss may curve the wrong way for long, and each round only repeats the last.
_PLAIN_RESPONSE, _PLAIN_SLOPE = 0.5, 0.01
# A reversed step has a negative slope. A site that sometimes answers an old model has one above
# this, and its response can be anything.
_SOMETIMES_LATE = 0.2


def doubts(pool: Sums, own: Sums, added: Sums, usual_gain: float) -> Vector:
    """The doubt of the nodes in `own`, after a round that `added` to their sums."""
    usual, scatter = _usual_response(pool)
    # Attackers can push an honest node's gain as low as they like, so it only tips the balance.
    gains = np.nan_to_num(own.gain / usual_gain).clip(-1, 1)
    evidence = np.clip(-added.cosine / scatter, *_ONE_ROUND) - _FOR_GAIN * gains
    evidence *= np.clip(usual / scatter / _PLAIN_RESPONSE, 0, 1)
    evidence *= min(usual_of(np.abs(pool.slope)) / _PLAIN_SLOPE, 1)
    # A node that turns as the others do is not reversed, and neither is one that lags behind.
    agrees = own.agreement / own.weight > max(usual_of(pool.agreement / pool.weight) / 2, 0)
    evidence = np.where(agrees | own.takes_all_back, np.minimum(evidence, 0), evidence)
    doubt = np.clip(_FADE * own.doubt + evidence, 0, 2 * _bar(own))
    return np.where(np.isnan(doubt), own.doubt, doubt)


def is_reversed(pool: Sums, own: Sums, was_named: Mask) -> Mask:
    """Whose doubt is great enough to name it.

    A site that the model is moving away from gathers doubt by its gain alone. So the mean response
    must also be clearly negative, and nearer to the reverse of the usual one than to none. That is
    asked only once, since all responses fade as training converges.
    """
    usual, scatter = _usual_response(pool)
    margin = np.maximum(usual / 2, _CLEARLY * scatter / np.sqrt(own.weight))
    is_negative = was_named | (own.cosine / own.weight < -margin)
    return np.asarray((own.doubt > _bar(own)) & is_negative & ~(own.slope > _SOMETIMES_LATE))


def _usual_response(pool: Sums) -> tuple[float, float]:
    """The usual node's mean cosine, and how far a single round's lies from that."""
    means, squares = pool.cosine / pool.weight, pool.squared_cosine / pool.weight
    usual = usual_of(means)
    scatter = usual_of(np.sqrt(np.abs(squares - 2 * usual * means + usual**2)))
    return usual, max(scatter, _LEAST_SCATTER)


def _bar(own: Sums) -> Vector:
    """Each further round is another chance to pass the bar, so it rises with their logarithm."""
    return np.asarray(_NAMED * (1 + np.log(np.maximum(own.pairs, 1))))
