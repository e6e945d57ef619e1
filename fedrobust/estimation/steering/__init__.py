"""Let what the operator knows move the weights: example counts, vouched clients, trusted samples.

`judged_points` runs before the filter, and `steer` after it. Both work on the small cloud.
"""

from fedrobust.estimation.steering.judging import judged_points
from fedrobust.estimation.steering.weights import steer

__all__ = ["judged_points", "steer"]
