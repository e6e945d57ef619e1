"""Take only part of the way from a landmark, such as the model that was sent out, to the mean."""

import math

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.estimation.cloud.cloud import Cloud


def shorten(mean: Vector, cloud: Cloud, landmark: int, fraction: float) -> tuple[float, float]:
    """Change `mean` in place. Returns how far it moved, in the cloud's units and the model's."""
    landmarks = cloud.source.landmarks
    assert landmarks is not None
    client = int(np.searchsorted(landmarks.starts, landmark, side="right")) - 1
    distances = []
    for layer, columns in zip(landmarks.clients[client], landmarks.layers, strict=True):
        origin = layer[landmark - landmarks.starts[client]]
        step = mean[columns].astype(np.float64) - origin
        mean[columns] = origin + fraction * step
        distances.append((1 - fraction) * float(np.linalg.norm(step)))
    return math.hypot(*(distances * cloud.point_scales)), math.hypot(*distances)
