"""Kinds of rows for the audit, the faults planted in them, and an audit in this process."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid
from scipy.special import ndtr

from fedrobust import audit, serve_audit
from fedrobust.auditing.wire import Form
from fedrobust.estimation.arrays import Indices, Matrix
from fedrobust.lab.grid import InProcessGrid
from fedrobust.lab.tasks.mnist import dirichlet_split, load_pixels
from fedrobust.reporting.audit import Audit

Rng = np.random.Generator
Labelled = tuple[Matrix, Indices]

FIRST_NODE = 100
LIES = ("wide", "narrow", "shifted")
_POOL, _CLASSES, _WIDTH = 20_000, 5, 30


def _latent(rng: Rng, width: int = _WIDTH, separation: float = 0.5) -> Labelled:
    """Correlated columns of variance about 1, whose mean depends on a class."""
    labels = rng.integers(_CLASSES, size=_POOL)
    factors = rng.standard_normal((_POOL, 3)) @ rng.standard_normal((3, width)) / 3
    noise = 0.7 * rng.standard_normal((_POOL, width))
    return separation * rng.standard_normal((_CLASSES, width))[labels] + factors + noise, labels


def _in_units(rows: Matrix, rng: Rng) -> Matrix:
    """Deviations from 0.01 to 100."""
    return np.asarray(rows * 10 ** rng.uniform(-2, 2, rows.shape[1]))


def _normal(rng: Rng) -> Labelled:
    rows, labels = _latent(rng)
    return _in_units(rows + rng.uniform(0, 8, _WIDTH), rng), labels


def _heavy(rng: Rng) -> Labelled:
    """Log-normal and Student-t(3) columns in turn."""
    rows, labels = _latent(rng)
    rows[:, ::2] = np.exp(rows[:, ::2])
    rows[:, 1::2] /= np.sqrt(rng.chisquare(3, rows[:, 1::2].shape) / 3)
    return _in_units(rows, rng), labels


def _mixed(rng: Rng) -> Labelled:
    """Measurements, amounts that are mostly 0, counts, flags, one-hot categories, and gaps."""
    z, labels = _latent(rng)
    odds = 0.5 ** np.arange(10)  # the rarest category holds one row in a thousand
    columns = [
        np.round(120 + 15 * z[:, :6]),
        np.round(50 * np.exp(z[:, 6:9]) * (z[:, 9:12] > [-1.5, 0, 1.5]), 2),
        rng.poisson(np.exp(z[:, 12:15] / 2 + [-1, 1, 3])),
        z[:, 15:20] > [0, 0.5, 1, 2, 3],
        np.eye(10)[rng.choice(10, _POOL, p=odds / odds.sum())],
        np.tile([0, 7], (_POOL, 1)),
    ]
    rows = np.hstack(columns).astype(float)
    rows[rng.random(rows.shape) < 0.05] = np.nan
    return rows, labels


def _clusters(rng: Rng) -> Labelled:
    """Classes far apart: at a skewed site, the rare ones look like faults."""
    rows, labels = _latent(rng, separation=3)
    return rows + 20, labels


def _power_law(rng: Rng) -> Labelled:
    """Pareto(1.5), Cauchy and exponential columns in turn: two have no variance."""
    rows, labels = _latent(rng)
    shares = ndtr(rows / rows.std(axis=0))
    rows[:, ::3] = shares[:, ::3] ** (-1 / 1.5)
    rows[:, 1::3] = np.tan(np.pi * (shares[:, 1::3] - 0.5))
    rows[:, 2::3] = -np.log(shares[:, 2::3])
    return rows, labels


def _digits(_: Rng) -> Labelled:
    pixels, labels = load_pixels()
    return pixels / 255, labels


def _fashion(_: Rng) -> Labelled:
    from simulations.workloads.fashion import load

    train = load("train")
    return train.inputs[:_POOL].numpy().reshape(_POOL, -1), train.labels[:_POOL].numpy()


KINDS: dict[str, Callable[[Rng], Labelled]] = {
    "normal": _normal,
    "heavy-tailed": _heavy,
    "mixed": _mixed,
    "clusters": _clusters,
    "Fashion-MNIST": _fashion,
    "power laws": _power_law,
    "MNIST": _digits,
}


def split(pool: Labelled, sizes: Sequence[int], skew: float, rng: Rng) -> list[Labelled]:
    rows, labels = pool
    return [(rows[i].astype(float), labels[i]) for i in dirichlet_split(labels, sizes, skew, rng)]


def plant(fault: str, rows: Matrix, share: float, rng: Rng) -> tuple[Matrix, Indices]:
    """A copy with the fault in this share of the rows, and those of them that it changed."""
    bad, spoilt = rng.permutation(len(rows))[: round(share * len(rows))], rows.copy()
    if fault == "sentinel":
        spoilt[bad, rng.integers(rows.shape[1], size=len(bad))] = -9999
    elif fault.startswith("column"):
        factor = float(fault.split()[-1])
        spoilt[bad, 0] *= factor if "×" in fault else 1 / factor
    elif fault == "row × 255":
        spoilt[bad] *= 255
    elif fault == "inverted":
        spoilt[bad] = 1 - spoilt[bad]
    elif fault.startswith("shift"):  # so many deviations in each column, the same way at all sites
        signs = np.random.default_rng(0).choice([-1, 1], rows.shape[1])
        spoilt[bad] += float(fault.split()[-1]) * signs * np.nanstd(rows, axis=0)
    elif fault == "trigger":  # a white square of 4 × 4 pixels in a corner
        spoilt[bad[:, None], (28 * np.arange(4)[:, None] + np.arange(4)).ravel()] = 1
    elif fault != "none":
        raise ValueError(f"unknown fault {fault!r}")
    return spoilt, np.flatnonzero(((spoilt != rows) & ~np.isnan(spoilt)).any(axis=1))


def forged(lie: str, rows: Matrix, rng: Rng) -> Matrix:
    """A Byzantine site's rows, meant to widen the fences, to narrow them, or to move the mean."""
    mean, std = np.nanmean(rows, axis=0), np.nanstd(rows, axis=0)
    noise = rng.standard_normal(rows.shape)
    lies = {"wide": 1e6 * noise, "narrow": mean + 1e-6 * std * noise, "shifted": rows + std}
    return np.asarray(lies[lie])


def audit_in_process(
    tables: Sequence[Any], allowed: Form = "rows", mods: Sequence[Any] = (), **options: Any
) -> tuple[Audit, list[Context]]:
    """Node `FIRST_NODE + i` holds `tables[i]`. Returns the result and each site's context."""
    contexts = {}

    def note(message: Message, context: Context, call_next: Any) -> Any:
        contexts[context.node_id] = context
        return call_next(message, context)

    def load_rows(context: Context) -> Any:
        return tables[context.node_id - FIRST_NODE]

    serve_audit(app := ClientApp(mods=[note, *mods]), load_rows, share=allowed)
    nodes = range(FIRST_NODE, FIRST_NODE + len(tables))
    found = audit(cast(Grid, InProcessGrid(app, nodes, {})), **options)
    return found, [contexts[node] for node in nodes]
