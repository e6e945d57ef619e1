"""Rival rules that need more than a round's updates: the model, its last step, or server data."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.scene import Moment
from fedrobust.lab.streams import Stream, generator

_CLIPPING_STEPS = 3
_ALIGNINS_TOP_SHARE, _ALIGNINS_RADIUS = 0.3, 1.0  # its authors' defaults
_FLAME_NOISE = 0.001  # of each entry, as a share of the median update's length


class ServerView(Protocol):
    """What a server knows in the present round."""

    @property
    def moment(self) -> Moment: ...

    def server_updates(self) -> Matrix: ...


def _lengths(rows: Matrix) -> Vector:
    return np.asarray(np.linalg.norm(rows.astype(np.float64), axis=1))


def _directions(rows: Matrix) -> Matrix:
    lengths = _lengths(rows)
    return np.asarray(rows / np.where(lengths > 0, lengths, 1)[:, None])


def _clipped_mean(rows: Matrix, limit: float) -> Vector:
    return np.asarray(np.minimum(_lengths(rows), limit) @ _directions(rows) / len(rows))


def centred_clipping(updates: Matrix, server: ServerView) -> Vector:
    """From the last step, move by the mean of the clipped offsets (Karimireddy, He, Jaggi, 2021).

    The radius is the median offset and not a constant, so that it suits any model.
    """
    centre = server.moment.last_step
    for _ in range(_CLIPPING_STEPS):
        offsets = updates - centre
        centre = centre + _clipped_mean(offsets, float(np.median(_lengths(offsets))))
    return centre


def fltrust(updates: Matrix, server: ServerView) -> Vector:
    """FLTrust (Cao, Fang, Liu and Gong, 2021), which needs the server's own update.

    Each update is scaled to the length of the server's, and weighed by its cosine with it, if
    that is positive.
    """
    own, directions = server.server_updates().mean(axis=0), _directions(updates)
    trust = np.maximum(directions @ own, 0)
    return np.asarray(np.linalg.norm(own) * (trust @ directions) / (trust.sum() or 1))


def align_ins(updates: Matrix, server: ServerView) -> Vector:
    """AlignIns (Xu, Zhang and Hu, 2025), a defence against backdoors.

    It keeps the updates that are ordinary in two ways: in their cosine with the global model, and
    in how many of their largest entries have the majority's sign. Their clipped mean is the step.
    """
    cosines = _directions(updates) @ _directions(server.moment.model[None])[0]
    agrees = np.sign(updates) == np.sign(np.sign(updates).sum(axis=0))
    count = max(int(_ALIGNINS_TOP_SHARE * updates.shape[1]), 1)
    largest = np.argpartition(np.abs(updates), -count, axis=1)[:, -count:]
    scores = np.array([cosines, np.take_along_axis(agrees, largest, axis=1).mean(axis=1)])
    gaps = np.abs(scores - np.median(scores, axis=1, keepdims=True))
    kept = updates[(gaps <= _ALIGNINS_RADIUS * scores.std(axis=1, keepdims=True)).all(axis=0)]
    if not len(kept):
        return np.zeros(updates.shape[1], updates.dtype)
    return _clipped_mean(kept, float(np.median(_lengths(kept))))


def flame(updates: Matrix, server: ServerView) -> Vector:
    """FLAME (Nguyen et al., 2022), a defence against backdoors.

    It keeps the majority cluster of the clients' models by cosine distance, clips their updates
    to the median length of all, and adds noise to the mean.
    """
    from sklearn.cluster import HDBSCAN  # here, since the mods work without the sim extra

    kept = updates
    if len(updates) > 2:
        models = _directions(server.moment.model + updates.astype(np.float64))
        distances = np.maximum(1 - models @ models.T, 0)
        labels = HDBSCAN(
            len(updates) // 2 + 1, 1, metric="precomputed", allow_single_cluster=True, copy=True
        ).fit_predict(distances)
        kept = updates[labels == labels.max()]  # all of them, if there is no cluster
    limit = float(np.median(_lengths(updates)))
    noise = generator(0, Stream.SERVER, server.moment.server_round).normal(size=updates.shape[1])
    return _clipped_mean(kept, limit) + _FLAME_NOISE * limit * noise


INFORMED_PEERS: dict[str, Callable[[Matrix, ServerView], Vector]] = {
    "Centred clipping": centred_clipping,
    "FLTrust": fltrust,
    "AlignIns": align_ins,
    "FLAME": flame,
}
