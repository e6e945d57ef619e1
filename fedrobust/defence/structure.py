"""What distances cannot protect: the model's layout, the layers that stay, and its variances.

A few entries hide easily in a large model's distances, and a little in every round adds up. And
screening settles the layout by the round's majority, which in a small sample may be the attackers.
"""

from collections.abc import Collection, Sequence
from typing import TypeAlias

import numpy as np

from fedrobust.defence.context import Round
from fedrobust.estimation.arrays import Matrix
from fedrobust.reporting.report import NodeId
from fedrobust.screening.buffers import FLOOR, median
from fedrobust.screening.layout import Batch, Outline, Parties, elect, received
from fedrobust.screening.npy import Layer, Model

# If a fifth of the nodes attack, they pass both bars about once in 10,000 votes of ten nodes, and
# at worst once in 200, with seven.
_LEAST_BACKERS = 5  # different nodes
_CLEAR_MAJORITY = 0.7  # of the different nodes heard


Ballots: TypeAlias = dict[NodeId, bool]  # for or against a change; empty unless it is still open


def choose_outline(this: Round, parties: Parties) -> tuple[Outline, Ballots]:
    """The outline that the round elects, or else the known one until enough nodes agree."""
    elected, stored = elect(parties, this.current), this.state.outline
    known = elected if stored is None else frozenset((k, tuple(s), kind) for k, s, kind in stored)
    ballots = {} if known == elected else _still_open(this, "outline", parties[elected])
    return known if ballots else elected, ballots


def hold_constants(this: Round, batches: dict[NodeId, Batch]) -> tuple[list[str], Ballots]:
    """Undo a change to a mask or a constant integer layer, until enough nodes agree on it."""
    first, current = next(iter(batches.values()), {}), this.current
    changers = {
        key: {node for node, batch in batches.items() if has_changed(batch[key][0], current[key])}
        for key in (() if this.has_honest_majority else this.state.constants)
        if key in first and received(current, key, first[key]) is not None
    }
    # Half is enough to move a median, or to deny a mask its majority.
    held = [key for key, nodes in changers.items() if 2 * len(nodes) >= len(batches)]
    backers = set[NodeId]().union(*(changers[key] for key in held))
    ballots = _still_open(this, "constants", backers) if held else {}
    for key in held if ballots else ():
        for node in changers[key]:
            batches[node][key] = np.broadcast_to(current[key], batches[node][key].shape)
    return held, ballots


def _still_open(this: Round, question: str, backers: Collection[NodeId]) -> Ballots:
    """The ballots on a change with this round's added, or none if the change is now accepted.

    Each node counts once, however often it is sampled, since attackers may be most of a sample but
    not of the nodes.
    """
    if this.has_honest_majority or this.settings.mode == "observe":
        return {}
    heard = dict.fromkeys(this.inbox.replies, False) | dict.fromkeys(backers, True)
    ballots = this.state.votes.get(question, {}) | heard
    count = sum(ballots.values())
    is_clear = count >= _LEAST_BACKERS and count > _CLEAR_MAJORITY * len(ballots)
    is_clear &= 3 * len(backers) > this.inbox.asked  # so that silencing the others wins nothing
    return {} if is_clear or 2 * count > this.population else ballots


def has_changed(sent: Layer, before: Layer) -> bool:
    """Whether an integer layer differs, or a masked entry has become finite."""
    if before.dtype.kind in "fc":
        return bool((np.isfinite(sent) & ~np.isfinite(before)).any())
    return not np.array_equal(sent, before)


def floor_variance(
    this: Round, key: str, layer: Layer, sent: Sequence[Layer]
) -> tuple[Layer, Matrix]:
    """A running variance no lower than `FLOOR` of its reference, and both stacked for the state.

    The reference falls only as fast as most nodes lower the variance themselves. So what a minority
    takes off in one round does not lower the floor of the next.
    """
    reference = median(sent, np.dtype(np.float64)).reshape(layer.shape)
    last, current = this.state.variances.get(key), this.current.get(key)
    # A model that the user has changed meanwhile starts afresh.
    if last is not None and current is not None and np.array_equal(last[0], current):
        fall = np.clip(np.nan_to_num(reference / current), 0, 1)
        reference = np.maximum(reference, last[1] * fall)
    floored = np.maximum(layer, FLOOR * reference).astype(layer.dtype)
    return floored, np.stack([floored, reference])


def constant_layers(
    model: Model, current: Model, counters: Collection[str]
) -> tuple[list[str], list[str]]:
    """The integer layers that have never changed so far, and those that have."""
    whole = [key for key, layer in model.items() if layer.dtype.kind not in "fc"]
    known = [key for key in whole if key in current and current[key].shape == model[key].shape]
    changing = [key for key in known if key in counters or has_changed(model[key], current[key])]
    return [key for key in known if key not in changing], changing
