"""A small sample of each step's entries, by which steps of different rounds can be compared.

A round's cloud has coordinates of its own, and whole steps are too large to keep. The entries are
drawn once, most of them where the nodes move most, and weighted so that inner products come out
as in the whole model. The seed is a digest of all first replies, which no single node knows.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedrobust.defence.context import Round
from fedrobust.defence.sizes import MODEL, Ruler
from fedrobust.defence.state import NodeState
from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.cloud.table import Table
from fedrobust.screening.npy import Layer

# Values kept for all nodes together, and the fewest and most for each. More tell nothing new.
_ALL_ENTRIES, _ENTRIES = 2**22, (256, 2048)
_DIGESTED = 32  # entries of each layer that go into the seed
_MODELS_KEPT = 4  # A slow site may answer any of so many earlier models.
MUCH_THE_SAME = 0.5  # the cosine of two steps
_REFERENCES = 64  # steps that stand in for all, when there are more


@dataclass(frozen=True)
class Probe:
    """This round's steps and model at the entries, beside each node's last. NaN stands for none."""

    seed: int
    entries: list[Indices]  # of each layer
    is_new: bool  # so that what was kept of earlier rounds is of no use
    steps: Matrix
    sent: Vector
    earlier: Matrix  # the last few models that were sent before it, the newest first
    last_steps: Matrix
    older_steps: Matrix  # the ones before those, or else the same
    moves: Matrix  # of the model, since each node's last step

    @property
    def models(self) -> Matrix:
        """The next round's `earlier`."""
        return np.vstack([self.sent, self.earlier])[:_MODELS_KEPT]

    @cached_property
    def recent_moves(self) -> Matrix:
        """The model's last few moves, the oldest first."""
        return np.diff(np.vstack([self.earlier[::-1], self.sent]), axis=0).astype(np.float32)

    @cached_property
    def recent_span(self) -> Matrix:
        """Orthonormal rows, of which the first k span the first k of `recent_moves`."""
        return np.asarray(np.linalg.qr(self.recent_moves.T)[0].T)

    @cached_property
    def surprises(self) -> Matrix:
        """For each node, the part of the model's last move that it could not have foreseen.

        That is what lies at right angles to the moves before, and to the node's own last step.
        Attackers who steer the model along that step, or against it, add nothing here.
        """
        if not len(self.earlier):
            return np.full_like(self.steps, np.nan)
        before = self.recent_span[: len(self.earlier) - 1]
        rows = np.vstack([self.recent_moves[-1], self.last_steps])
        rows -= rows @ before.T @ before
        along = np.nan_to_num(unit_rows(rows[1:]))
        return np.asarray(rows[0] - (along @ rows[0])[:, None] * along)

    @cached_property
    def changes(self) -> Matrix:
        """How the weights that each node sent differ from those that it sent last time."""
        return self.steps - self.last_steps + self.moves

    @cached_property
    def followed(self) -> Vector:
        """How far each reply has gone along the model's earlier moves, in the shortest of them.

        A slow site follows one of those. The newest holds the noise of the node's own last step.
        """
        moves = self.recent_moves[:-1]
        along = np.linalg.norm(self.changes @ self.recent_span[: len(moves)].T, axis=1)
        return np.asarray(along / min(np.linalg.norm(moves, axis=1), default=np.nan))

    @property
    def persists(self) -> Mask:
        """Which steps point much the same way as the node's last."""
        return dots(unit_rows(self.steps), unit_rows(self.last_steps)) > MUCH_THE_SAME

    @cached_property
    def nearness(self) -> Vector:
        """Each reply's distance from the nearest of the recent models, as a share of its step."""
        back = (self.sent - self.earlier).astype(np.float32)
        nearer = (2 * self.steps @ back.T + dots(back, back)).min(axis=1, initial=0)
        shares = np.nan_to_num(1 + nearer / dots(self.steps, self.steps), nan=1.0)
        return np.asarray(np.sqrt(shares.clip(0)))


def probe_steps(
    this: Round,
    table: Table,
    model: list[Layer],
    ruler: Ruler,
    records: list[NodeState],
    is_idle: Mask,
    may_keep: bool,
) -> Probe:
    """Read the replies in `table`, and the `model` that they were sent, at the probe's entries."""
    state, lengths = this.state, np.where(ruler.trained, ruler.by_layer, 0)
    seed = _digest(table) if state.seed is None else state.seed
    entries = state.entries if may_keep and state.origin == ruler.origin else []
    # Training may move on to other layers, as when a backbone is unfrozen.
    seen = sum(length**2 for length, each in zip(lengths, entries, strict=False) if len(each))
    if is_new := bool(2 * seen <= lengths @ lengths):
        count = int(np.clip(_ALL_ENTRIES // this.population, *_ENTRIES))
        entries = _draw(seed, table.widths, lengths, count)
    used = [(layer, each) for layer, each in enumerate(entries) if len(each)]
    factors = np.concatenate([np.full(len(at), table.widths[i] / len(at)) for i, at in used]) ** 0.5

    def read(layers: list[Layer]) -> Vector:
        rows = np.concatenate([layers[layer].take(each, axis=1) for layer, each in used], axis=1)
        return np.asarray(rows[0] if len(rows) == 1 else np.median(rows, axis=0))

    sent = read([layer.reshape(1, -1) for layer in model]) * factors
    steps = np.array([read(client) for client in table.clients]) * factors
    steps -= sent * (ruler.origin == MODEL)
    steps = steps.astype(np.float32)
    steps[is_idle | ~np.isfinite(np.square(steps).sum(axis=1))] = np.nan
    last_steps, older_steps, moves = np.full((3, *steps.shape), np.nan, np.float32)
    for row, each in enumerate([] if is_new else records):
        if each.step is not None and each.sent is not None:
            last_steps[row], moves[row] = each.step, sent - each.sent
            older_steps[row] = each.step if each.older_step is None else each.older_step
    earlier = np.empty((0, len(sent))) if is_new or state.sent is None else state.sent
    return Probe(seed, entries, is_new, steps, sent, earlier, last_steps, older_steps, moves)


def _digest(table: Table) -> int:
    """The same in whatever order the replies came."""
    parts = (
        b"".join(layer[0, :: max(layer.shape[1] // _DIGESTED, 1)].tobytes() for layer in client)
        for client in table.clients
    )
    return sum(int.from_bytes(hashlib.sha256(part).digest()[:7]) for part in parts) % 2**56


def _draw(seed: int, widths: list[int], lengths: Vector, count: int) -> list[Indices]:
    """Give each layer entries in proportion to its usual step, as far as it has them."""
    lengths = lengths if lengths.any() else np.ones(len(widths))
    counts = np.zeros(len(widths), int)
    waiting = np.argsort(-lengths / widths, kind="stable")[: np.count_nonzero(lengths)]
    for position, layer in enumerate(waiting):
        share = lengths[layer] / lengths[waiting[position:]].sum()
        counts[layer] = min(round(share * (count - counts.sum())), widths[layer])
    rng = np.random.default_rng(seed)
    return [np.sort(rng.choice(*each, replace=False)) for each in zip(widths, counts, strict=True)]


def unit_rows(rows: Matrix) -> Matrix:
    """The rows at length 1. One that is zero becomes NaN."""
    return np.asarray(rows / np.sqrt(dots(rows, rows))[:, None])


def dots(rows: Matrix, others: Matrix) -> Vector:
    """Each row's inner product with its counterpart."""
    return np.asarray(np.einsum("ij,ij->i", rows, others))


def references(count: int) -> Indices:
    """The rows with which every row is compared: all, or some that are drawn at random."""
    return np.random.default_rng(0).permutation(count)[:_REFERENCES]


def usual_of(values: Vector) -> float:
    """The median of those that are known, or 0 if they are too few to have one."""
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) > 2 else 0.0
