"""Infinite or NaN entries that belong to the model, such as an attention mask's −inf.

They have no mean and no distance, so they are carried over and the rest of the layer is averaged.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from fedrobust.flower.screening.npy import Layer

_PROBES = 5  # replies that are searched for infinities when the global model cannot tell


class Mask:
    """One layer's `fixed` entries, and a copy of the layer that holds their `values`."""

    def __init__(self, fixed: Layer, values: Layer) -> None:
        self.fixed, self.values = fixed, values

    @cached_property
    def _unchanged(self) -> Layer:
        return np.asarray(self.values[~self.fixed][np.newaxis])

    def strip(self, batch: Layer) -> Layer:
        """The other entries of each sample, flat. Clients that changed nothing share one array."""
        if len(batch) == 1 and np.array_equal(batch[0], self.values):
            return self._unchanged
        return np.asarray(batch[:, ~self.fixed])

    def restore(self, free: Layer) -> Layer:
        """The whole layer, given its other entries."""
        layer = self.values.astype(np.result_type(self.values, free))
        layer[~self.fixed] = free
        return layer


def find_mask(sent: Sequence[Layer], received: Layer | None) -> Mask | None:
    """The entries that most clients received and sent back non-finite, if there are any.

    `sent` has each client's batch. `received` is None if the global model is only a placeholder.
    Then most clients must send the same infinity, so that a NaN from diverged training is never
    taken for a mask.
    """
    if received is not None:
        if np.isfinite(received).all():
            return None
        fixed = ~np.isfinite(received) & _most(
            (~np.isfinite(batch[0]) for batch in sent), len(sent)
        )
        return Mask(np.asarray(fixed), received) if fixed.any() else None
    # Searching every reply would take a pass over all the data.
    for probe in sent[:: -(-len(sent) // _PROBES)]:
        if (infinite := np.isinf(probe[0])).any():
            fixed = infinite & _most((batch[0] == probe[0] for batch in sent), len(sent))
            if fixed.any():
                return Mask(np.asarray(fixed), np.asarray(probe[0]))
    return None


def _most(flags: Iterable[Layer], clients: int) -> Layer:
    return np.asarray(2 * sum(flags) > clients)
