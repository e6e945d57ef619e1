"""What stands out about each node's reply in one round. Verdicts are built on it.

A node's *step* is its reply minus the global model, or the reply itself if nodes send deltas.
Sizes and directions of steps come from the round's cloud. Only the comparison with earlier rounds
reads the replies, at a few dozen fixed entries. Every sign is relative to what the round's other
nodes do, so whatever most of them do, such as adding noise for privacy, marks nobody.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.flower.directions import lockstep_groups, unit_rows, unrelated_rows
from fedrobust.flower.screening.npy import Layer, Model
from fedrobust.reporting import verdicts
from fedrobust.reporting.report import NodeId, Observations

_MIN_NODES = 3  # with fewer, nothing is usual
# Sizes of steps, as multiples of the round's median step.
_LARGE, _HUGE, _SMALL, _TINY = 4.0, 8.0, 0.1, 1e-4
# Local epochs make a large site step further, so its claimed examples raise _HUGE. A claim costs
# nothing, so it does that by at most this factor.
_MAX_ALLOWANCE = 4.0
_LARGEST_VALUE = 1e300  # a history file cannot hold infinity

_PROBED_ENTRIES = 64
_MIN_MOVING_ENTRIES = 8  # fewer can agree by chance
# Two steps count as one below this angle in radians, if it is also below this share of the angle
# that is usual in the round.
_REPLAY_ANGLE, _REPLAY_SHARE = 0.15, 0.2
_REPEAT_ANGLE, _REPEAT_SHARE = 1e-3, 0.01
# A real step that turns by this angle flips about an eighth of its entries' signs.
_TURN, _USUAL_FLIPS = 0.4, 0.125


class Observer:
    """Turns a round's measurements into `RoundReport.observations`. Use one for each run."""

    def __init__(self) -> None:
        self._probe: _Probe | None = None

    def observe(
        self,
        nodes: Sequence[NodeId],
        cloud: Cloud,
        examples: Vector | None,
        batches: Mapping[NodeId, Mapping[str, Layer]],
        current: Model,
    ) -> Observations:
        """The nodes that stand out, by sign.

        `nodes` names the cloud's clients, and `examples` holds the counts that they claim. The
        cloud's landmarks are `current` and zero, and its layers are those of `current`.
        """
        with np.errstate(all="ignore"):  # hostile values overflow
            origin = _origin(cloud.gaps[:, cloud.usable])
            layers = _telling_layers(cloud.gaps[origin, cloud.usable], current.values())
            sizes = np.sqrt(cloud.gaps[origin][:, layers].sum(axis=1))
            is_idle = cloud.usable & (cloud.gaps[:, :, layers].sum(axis=2)[[0, origin]] == 0).any(0)
            moving = cloud.usable & ~is_idle
            signs = {}
            if moving.any():
                signs[verdicts.UNCHANGED] = np.where(is_idle, 1.0, np.nan)
            if moving.sum() >= _MIN_NODES:
                signs |= _by_size(np.where(moving, sizes, np.nan), examples)
                comparable = moving & ~_led_by_vectors(cloud, origin, layers, moving)
                signs |= _by_direction(cloud, origin, comparable, current)
                if self._probe is None or not self._probe.fits(current):
                    self._probe = _Probe(
                        current, np.median(cloud.gaps[origin, moving], axis=0) * layers
                    )
                signs |= self._probe.compare(nodes, batches, current, origin == 0, moving)
        found = {
            sign: {nodes[row]: float(values[row]) for row in np.flatnonzero(~np.isnan(values))}
            for sign, values in signs.items()
        }
        return {sign: values for sign, values in found.items() if values}


def _origin(gaps: Matrix) -> int:
    """The landmark from which steps start: the one nearer to most nodes in most layers."""
    model, zero = np.median(gaps, axis=1)
    return int((zero < model).sum() > (model < zero).sum())


def _telling_layers(gaps: Matrix, layers: Iterable[Layer]) -> Mask:
    """The weight matrices if any is trained, or else all layers.

    Vectors include BatchNorm's statistics, which differ widely between honest sites.
    """
    is_matrix = np.array([layer.ndim > 1 for layer in layers])
    return is_matrix if np.median(gaps[:, is_matrix].sum(axis=1)) > 0 else np.ones_like(is_matrix)


def _led_by_vectors(cloud: Cloud, origin: int, is_telling: Mask, moving: Mask) -> Mask:
    """Nodes whose direction shows little but their own statistics, such as a scanner's offset."""
    raw = cloud.gaps[origin]
    judged = raw * (cloud.scales / cloud.scales.max()) ** 2
    odds = [each[:, ~is_telling].sum(1) / each[:, is_telling].sum(1) for each in (raw, judged)]
    return np.asarray((odds[0] > _LARGE**2 * np.median(odds[0][moving])) & (odds[1] > 1))


def _by_size(sizes: Vector, examples: Vector | None) -> dict[str, Vector]:
    """Each sign's value for each node, or NaN where it does not apply."""
    ratios = np.minimum(sizes / np.nanmedian(sizes), _LARGEST_VALUE)
    claims = np.ones(len(sizes)) if examples is None else examples / np.median(examples)
    is_huge = ratios >= _HUGE * np.clip(np.nan_to_num(claims), 1, _MAX_ALLOWANCE)
    masks = {
        verdicts.HUGE_STEP: is_huge,
        verdicts.LARGE_STEP: (ratios >= _LARGE) & ~is_huge,
        verdicts.SMALL_STEP: (ratios <= _SMALL) & (ratios > _TINY),
        verdicts.TINY_STEP: ratios <= _TINY,
    }
    for row in np.flatnonzero((ratios >= _LARGE) | (ratios <= _SMALL)):
        ratios[row] = float(f"{ratios[row]:.2g}")  # more digits would only lengthen the history
    return {sign: np.where(mask, ratios, np.nan) for sign, mask in masks.items()}


def _by_direction(cloud: Cloud, origin: int, moving: Mask, current: Model) -> dict[str, Vector]:
    """Lockstep, whose value numbers the group, and steps that are related to no other."""
    start = cloud.landmarks[origin]
    steps = _client_points(cloud) - start
    lengths = np.einsum("ij,ij->i", steps, steps)
    is_clear = lengths > 100 * cloud.rounding * (start @ start)  # of rounding in the cloud
    in_range = np.logical_or.reduceat(cloud.in_range, np.cumsum(cloud.sizes) - cloud.sizes)
    rows = np.flatnonzero(moving & in_range & is_clear & np.isfinite(lengths))
    groups, unrelated = np.full((2, len(moving)), np.nan)
    widths = np.array([layer.size for layer in current.values()])
    if len(rows) >= _MIN_NODES and widths.sum() >= _MIN_MOVING_ENTRIES:
        directions = unit_rows(steps[rows])
        by_layer = cloud.gaps[origin, rows] * (cloud.scales / cloud.scales.max()) ** 2
        groups[rows] = lockstep_groups(directions)
        unrelated[rows[unrelated_rows(directions, by_layer, widths)]] = 1.0
    return {verdicts.LOCKSTEP: groups, verdicts.UNRELATED: unrelated}


def _client_points(cloud: Cloud) -> Matrix:
    """One point for each client. A batch counts by its nearer half, as it may hold poison."""
    if not cloud.has_batches:
        return cloud.points
    lengths, ends = np.where(cloud.in_range, cloud.lengths, np.inf), np.cumsum(cloud.sizes)[:-1]
    batches = zip(np.split(cloud.points, ends), np.split(lengths, ends), strict=True)
    return np.array([rows[own <= np.median(own)].mean(axis=0) for rows, own in batches])


class _Probe:
    """Follows a few entries of one layer from round to round."""

    def __init__(self, model: Model, movement: Vector) -> None:
        widths = np.array([layer.size for layer in model.values()])
        self._key = list(model)[
            int(np.argmax((movement > 0) * np.minimum(widths, _PROBED_ENTRIES)))
        ]
        self._size = model[self._key].size
        count = min(self._size, _PROBED_ENTRIES)
        self._entries: Indices = np.random.default_rng(0).choice(self._size, count, replace=False)
        self._last_model = np.full(count, np.nan)
        self._last_steps: dict[NodeId, bytes] = {}  # float32 directions

    def fits(self, model: Model) -> bool:
        return self._key in model and model[self._key].size == self._size

    def compare(
        self,
        nodes: Sequence[NodeId],
        batches: Mapping[NodeId, Mapping[str, Layer]],
        current: Model,
        sends_models: bool,
        moving: Mask,
    ) -> dict[str, Vector]:
        """Who sent the server's last step back, and who its own. Then remember this round's."""
        model = current[self._key].take(self._entries).astype(np.float64)
        steps = np.array([batches[node][self._key][0].take(self._entries) for node in nodes], float)
        steps -= model * sends_models
        steps[~moving | (np.count_nonzero(steps, axis=1) < _MIN_MOVING_ENTRIES)] = np.nan
        directions = unit_rows(steps).astype(np.float32)
        unknown = np.full(len(model), np.nan, np.float32).tobytes()
        stored = b"".join(self._last_steps.get(node, unknown) for node in nodes)
        own = np.frombuffer(stored, np.float32).reshape(directions.shape)
        servers = unit_rows((model - self._last_model)[None])
        self._last_model = model
        self._last_steps.update(zip(nodes, map(np.ndarray.tobytes, directions), strict=True))
        return {
            verdicts.REPLAY: _same(directions, servers, _REPLAY_ANGLE, _REPLAY_SHARE),
            verdicts.REPEAT: _same(directions, own, _REPEAT_ANGLE, _REPEAT_SHARE),
            verdicts.STEADY: _keeps_signs(directions, own),
        }


def _same(directions: Matrix, earlier: Matrix, angle: float, share: float) -> Vector:
    """1 where a direction is an earlier one, and NaN elsewhere."""
    angles = np.linalg.norm(directions - earlier, axis=1)  # chords, which small angles equal
    known = angles[np.isfinite(angles)]
    limit = min(angle, share * float(np.median(known))) if len(known) >= _MIN_NODES else 0
    return np.where(angles < limit, 1.0, np.nan)


def _keeps_signs(directions: Matrix, earlier: Matrix) -> Vector:
    """1 where a step turned without any entry changing its sign, and NaN elsewhere."""
    products = directions * earlier
    flipped, kept = (products < 0).sum(axis=1), (products > 0).sum(axis=1)
    is_known = flipped + kept >= _PROBED_ENTRIES // 2
    if (
        is_known.sum() < _MIN_NODES
        or np.median((flipped / (flipped + kept))[is_known]) < _USUAL_FLIPS
    ):
        return np.full(len(directions), np.nan)
    has_turned = np.linalg.norm(directions - earlier, axis=1) > _TURN
    # A site with one class keeps its signs in a linear model too, but most of them are alike.
    is_mixed = np.abs(np.sign(directions).sum(axis=1)) < kept / 2
    return np.where(is_known & has_turned & is_mixed & (flipped == 0), 1.0, np.nan)
