"""Check a user's arguments, and view their arrays as a table."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.selection.tester import MIN_SAMPLES, too_few

SOLVERS = ("auto", "sdp", "spectral")


def check_options(epsilon: object, alpha: object, solver: object, sigma: object) -> None:
    for name, share in (("epsilon", epsilon), ("alpha", alpha)):
        if not ((isinstance(share, str) and share == "auto") or 0 <= _number(share) < 0.5):
            raise ValueError(f'{name} must be a number in [0, 0.5) or "auto", got {share!r}')
    if not (isinstance(solver, str) and solver in SOLVERS):
        raise ValueError(f'solver must be "auto", "sdp" or "spectral", got {solver!r}')
    if sigma is not None and not 0 < _number(sigma) < math.inf:
        raise ValueError(f"sigma must be a positive finite number or None, got {sigma!r}")


def check_batch_size(size: object) -> None:
    if size is not None and not (isinstance(size, Integral) and _number(size) >= 1):
        raise ValueError(f"batch_size must be a positive integer or None, got {size!r}")


def read_clients(data: Any, name: str, needs_batches: bool) -> Table:
    """One vector or batch per client, without a copy."""
    form = "(N, n, d), or N arrays (n_i, d)" if needs_batches else "(N, d), or N vectors or batches"
    try:
        items = list(data)
    except TypeError:
        raise ValueError(f"{name} must have shape {form}, got {type(data).__name__}") from None
    if not items:
        raise ValueError(f"{name} is empty: it needs at least one client")
    clients = []
    for index, item in enumerate(items):
        array = _real_array(item, f"{name}[{index}]")
        if array.ndim not in ((2,) if needs_batches else (1, 2)):
            raise ValueError(
                f"{name} must have shape {form}, but {name}[{index}] has shape {array.shape}"
            )
        if not array.size:
            raise ValueError(f"{name}[{index}] is empty: it has shape {array.shape}")
        clients.append([array if array.ndim == 2 else array[None]])
        if array.shape[-1] != clients[0][0].shape[1]:
            raise ValueError(
                f"all clients need one dimension, but {name}[0] has {clients[0][0].shape[1]} "
                f"and {name}[{index}] has {array.shape[-1]}"
            )
    return Table(clients)


def read_trusted(data: Any, dimension: int) -> Table | None:
    if data is None:
        return None
    samples = _real_array(data, "trusted")
    if samples.ndim != 2 or samples.shape[1] != dimension:
        raise ValueError(f"trusted must have shape (m, {dimension}), got {samples.shape}")
    if len(samples) < MIN_SAMPLES:
        raise ValueError(too_few(len(samples)))
    if not np.isfinite(samples).all():
        raise ValueError("trusted samples must be finite")
    return Table([[samples]])


def _real_array(data: Any, name: str) -> NDArray[Any]:
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} is not an array: its rows differ in length") from error
    if array.dtype.kind not in "fiub":
        raise ValueError(f"{name} must hold real numbers, got dtype {array.dtype}")
    return array.astype(np.float64) if array.itemsize > 8 else array


def _number(value: object) -> float:
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
