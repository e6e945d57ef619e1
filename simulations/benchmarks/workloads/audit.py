"""The audit: which bad rows it flags, what training gains, what sharing adds, and its cost."""

import logging
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from statistics import fmean

import numpy as np
from scipy.special import softmax

from fedrobust import Defence, SoSB, kept_rows
from fedrobust.estimation.arrays import Matrix
from fedrobust.lab.grid import flower_log_from

from ...workloads import hospitals
from ...workloads.tables import KINDS, LIES, Labelled, Rng, audit_in_process, forged, plant, split
from ..runner import Row
from ..summaries import markdown_table, pivot

_IMAGES, _HOSPITALS, _LARGE = "Fashion-MNIST", "hospitals", "one large site"
_TABLES = (_HOSPITALS, "normal", "mixed", "heavy-tailed", "clusters", "power laws")
_CELL_FAULTS = ("none", "sentinel", "column × 12", "column × 1000", "column ÷ 39", "row × 255")
_IMAGE_FAULTS = ("none", "row × 255", "sentinel", "inverted", "trigger")
_SHIFTS = ("none", "shift 0.75", "shift 1", "shift 1.5", "shift 2")
_FORMS = ("statistics", "sketches", "rows")
_TRAINED = (_IMAGES, _HOSPITALS, "normal", "mixed")
_SITES, _BAD_SHARE, _ROUNDS, _BATCH, _SCORED = 8, 0.05, 20, 50, 5
_FIGURES = ("found", "false", "clean", "unaudited", "audited", "seconds", "megabytes")


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    def job(data: str, fault: str, seed: int, rows: int, form: str = "", alpha: float = 0.1) -> Row:
        case = {"data": data, "fault": fault, "form": form or "default", "alpha": alpha}
        return case | {"rows": rows, "seed": first_seed + seed}

    if quick:
        yield from (job("normal", "sentinel", 0, 100), job("normal", "shift 2", 0, 100, "rows"))
        yield job(_LARGE, "sentinel", 0, 2000)
        return
    for seed in range(3):
        yield from (job(data, fault, seed, 300) for data, fault in product(_TABLES, _CELL_FAULTS))
        yield from (job(data, "none", seed, 300, alpha=0.45) for data in _TABLES)
        yield from (job(_IMAGES, fault, seed, 1000) for fault in _IMAGE_FAULTS)
        yield from (job("normal", f, seed, 300, form) for f, form in product(_SHIFTS, _FORMS))
    yield from (job(_LARGE, "sentinel", 0, rows) for rows in (250_000, 500_000, 1_000_000))


def measure(data: str, fault: str, form: str, alpha: float, rows: int, seed: int) -> Row:
    rng, figures = np.random.default_rng(seed), dict.fromkeys(_FIGURES, math.nan)
    if data == _LARGE:
        return figures | _cost(rows, rng)
    sites, test = _sites(data, rows, rng)
    planted = [plant(fault, own, _BAD_SHARE, rng) for own, _ in sites]
    liars = [forged(LIES[seed % 3], own, rng) for own, _ in sites[: len(sites) // 4]]
    found, contexts = audit_in_process(
        [own for own, _ in planted] + liars,
        aggregator=SoSB(alpha=alpha),
        share=form if form in _FORMS else "statistics",
    )
    masks = [np.asarray(kept_rows(context)) for context in contexts[: len(sites)]]
    is_flagged = ~np.concatenate(masks)
    is_bad = np.concatenate([np.isin(np.arange(len(own)), bad) for own, bad in planted])
    figures["found"] = 100 * float(is_flagged[is_bad].mean()) if is_bad.any() else math.nan
    figures["false"] = 100 * float(is_flagged[~is_bad].mean())
    if data in _TRAINED and form not in _FORMS and alpha == 0.1:
        spoilt = [(own, labels) for (own, _), (_, labels) in zip(planted, sites, strict=True)]
        kept = [(own[m], labels[m]) for (own, labels), m in zip(spoilt, masks, strict=True)]
        for name, used, scale in (
            ("clean", sites, _pooled(sites)),
            ("unaudited", spoilt, _pooled(spoilt)),
            ("audited", kept, (found.mean, found.std)),
        ):
            figures[name] = _accuracy(used, test, None if data == _IMAGES else scale, seed)
    return figures


def _sites(data: str, rows: int, rng: Rng) -> tuple[list[Labelled], Labelled]:
    """The honest sites' rows, and test rows that no site holds."""
    if data == _HOSPITALS:
        table = hospitals.load()
        tested = rng.random(len(table.labels)) < 0.3
        chosen = [~tested & (table.sites == site) for site in range(len(hospitals.SITES))]
        sites: list[Labelled] = [(table.rows[each], table.labels[each]) for each in chosen]
        return sites, (table.rows[tested], table.labels[tested])
    pool, labels = KINDS[data](rng)
    test = pool[:4000], labels[:4000]
    return split((pool[4000:], labels[4000:]), [rows] * _SITES, 0.5, rng), test


def _pooled(sites: Sequence[Labelled]) -> tuple[Matrix, Matrix]:
    rows = np.vstack([own for own, _ in sites])
    std = np.nanstd(rows, axis=0)
    return np.nanmean(rows, axis=0), np.where(std > 0, std, 1)


@flower_log_from(logging.ERROR)
def _accuracy(
    sites: Sequence[Labelled], test: Labelled, scale: tuple[Matrix, Matrix] | None, seed: int
) -> float:
    """Softmax regression under the default defence. A fifth of the nodes send steps × −3."""

    def inputs(rows: Matrix) -> Matrix:
        rows = rows if scale is None else np.nan_to_num((rows - scale[0]) / scale[1])
        return np.column_stack([rows, np.ones(len(rows))]).astype(np.float32)

    classes, tested, rng = int(test[1].max()) + 1, inputs(test[0]), np.random.default_rng(seed)
    nodes = [(inputs(rows), np.eye(classes, dtype=np.float32)[labels]) for rows, labels in sites]
    model, defence, scores = np.zeros((tested.shape[1], classes), np.float32), Defence(), []
    for server_round in range(_ROUNDS):
        trained = [model.copy() for _ in nodes]
        for own, (x, y) in zip(trained, nodes, strict=True):
            for rows in np.array_split(rng.permutation(len(x)), max(round(len(x) / _BATCH), 1)):
                own -= 0.1 / len(rows) * x[rows].T @ (softmax(x[rows] @ own, axis=1) - y[rows])
        trained += [model - 3 * (own - model) for own in trained[: len(nodes) // 4]]
        model = defence.aggregate({"w": model}, {n: {"w": w} for n, w in enumerate(trained)})["w"]
        if server_round >= _ROUNDS - _SCORED:
            scores.append(np.mean((tested @ model).argmax(axis=1) == test[1]))
    return 100 * fmean(scores)


def _cost(rows: int, rng: Rng) -> Row:
    """One site of so many rows and 100 columns, beside two small ones."""
    table = rng.standard_normal((rows, 100), np.float32)
    table[::20, 7] = -9999
    tracemalloc.start()
    began = time.process_time()
    _, contexts = audit_in_process([table, table[:100], table[100:200]])
    seconds, peak = time.process_time() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    is_flagged = ~np.asarray(kept_rows(contexts[0]))
    false = np.delete(is_flagged, slice(None, None, 20))
    shares = {"found": 100 * float(is_flagged[::20].mean()), "false": 100 * float(false.mean())}
    return shares | {"seconds": seconds, "megabytes": peak / 1e6}


def _flags(rows: list[Row]) -> str:
    """The mean share of bad rows flagged, and the worst seed's share of good ones."""
    found, false = fmean(row["found"] for row in rows), max(row["false"] for row in rows)
    return f"{'–' if math.isnan(found) else f'{found:.1f}'} / {false:.2f}"


def _training(rows: list[Row]) -> str:
    """The points gained over clean data, without the audit and with it."""
    changes = (fmean(row[name] - row["clean"] for row in rows) for name in ("unaudited", "audited"))
    return "{:+.1f} / {:+.1f}".format(*changes)


def _grid(rows: list[Row], key: str, cell: Callable[[list[Row]], str]) -> str:
    faults, body = pivot(rows, key, "fault", cell)
    return markdown_table([key.capitalize(), *faults], body)


def present(rows: list[Row]) -> str:
    costs = [row for row in rows if row["data"] == _LARGE]
    forms = [row for row in rows if row["form"] in _FORMS]
    plain = [row for row in rows if row not in costs + forms]
    trained = [row for row in plain if not math.isnan(row["clean"])]
    spent = ([f"{r['rows']:,}", f"{r['seconds']:.1f}", f"{r['megabytes']:.0f}"] for r in costs)
    return "\n\n".join(
        [
            _grid(plain, "data", _flags),
            _grid(trained, "data", _training),
            _grid(forms, "form", _flags),
            markdown_table(["Rows", "CPU seconds", "MB beyond the table"], spent),
        ]
    )
