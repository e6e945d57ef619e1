"""Let what the operator knows move the weights: example counts, vouched clients, trusted samples.

`judged_points` runs before the filter, and `steer` after it. Both work on the small cloud.
"""

from fedrobust.estimation.steering.stages import judged_points, steer

__all__ = ["judged_points", "steer"]
