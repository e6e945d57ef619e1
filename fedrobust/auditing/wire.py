"""The audit's questions and answers as dicts of arrays. Each side distrusts what it reads.

describe    the site sends a profile of each column
share       only if both sides chose it: the site sends rows or sketches, for SoS-B
judge       the site flags its rows, and sends their number and the moments of the sound ones
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fedrobust.auditing import site
from fedrobust.auditing.disclosure import Moments
from fedrobust.auditing.fences import MIN_CELLS, Profiles
from fedrobust.auditing.table import HUGE, LEFT_OUT, Table
from fedrobust.estimation.arrays import Indices, Matrix
from fedrobust.reporting.audit import Kind
from fedrobust.reporting.text import quote
from fedrobust.screening.npy import Malformed, Model

Form: TypeAlias = Literal["statistics", "sketches", "rows"]

FORMS: tuple[Form, ...] = ("statistics", "sketches", "rows")  # each reveals more than the last
VERSION = 2
MOST_COLUMNS, _MOST_NAME_BYTES = 200_000, 2**21  # enough for a colour image of 256 × 256 pixels
_LARGEST = HUGE * 1e10  # of any statistic
_MOST_ROWS = 1e15
_IMPOSSIBLE = "it sent statistics that no rows can have"


class Settings(NamedTuple):
    """The numbers that go with a site's `Norms` in the last two steps."""

    form: float  # an index of FORMS
    alpha: float
    width: float  # the number of the federation's columns
    variety: float
    lead: float = np.inf


class Description(NamedTuple):
    rows: int
    records: int
    names: list[str]
    kinds: Indices
    profiles: Matrix  # a row for each field of `Profiles`


class Judgement(NamedTuple):
    flagged: int
    excess: int
    uncounted: int  # kept rows that the site itself doubts, and that are not in its moments
    columns: Matrix  # rows: the cells outside the limits, the gaps, and the fields of `Moments`


def answer(step: str, asked: Model, table: Table, allowed: Form) -> tuple[Model, site.Flags | None]:
    """A site's answer, and after the last step its flags, which stay with it."""
    is_small = len(table) < MIN_CELLS  # then nothing that it sends depends on a number in a cell
    if step == "describe":
        names = "".join(f"{name}\0" for name in table.names).encode(errors="replace")
        profiles = np.clip(site.describe(table), -_LARGEST, _LARGEST)
        profiles[0] *= not is_small
        return {
            "rows": np.array([len(table.values), len(table)]),
            "names": np.frombuffer(names, np.uint8),
            "kinds": table.kinds * (~table.is_measured | (not is_small)),
            "profiles": profiles,
        }, None
    norms = site.Norms(
        *_numbers(asked, "norms", len(site.Norms._fields), len(table.names), most=np.inf)
    )
    settings = Settings(*_numbers(asked, "settings", len(Settings._fields), most=np.inf))
    if not (0 <= settings.alpha < 0.5 and 0 < settings.width <= MOST_COLUMNS):
        raise Malformed("the server's question is out of range")
    is_sharing = 0 < settings.form <= FORMS.index(allowed) and not is_small
    if step == "share":
        if not is_sharing:
            return {"declined": np.ones(1)}, None
        rows = site.shared_rows(table, norms)
        if settings.form != FORMS.index("rows"):
            rows = rows @ site.sketcher(int(settings.width))[norms.place.astype(int)]
        return {"shared": rows.astype(np.float32)}, None
    # A direction of the server's choice could single out a row, so only a sharing site heeds it.
    lead = settings.lead if is_sharing else np.inf
    flags = site.flag(table, settings.alpha, norms, settings.variety, lead)
    uncounted = np.count_nonzero(flags.kept[table.records] & ~flags.counted)
    counts = np.array([len(flags.rows), flags.excess, uncounted])
    columns = np.vstack([flags.outside, site.moments(table, flags)])
    if is_small:
        counts[:], columns[:] = (len(table.values) - len(table), 0, len(table)), np.nan
    return {"counts": counts, "columns": columns}, flags


def _numbers(arrays: Model, key: str, *shape: int, most: float = _LARGEST) -> Matrix:
    """An array of a message, whose entries are NaN or, by default, safe to square."""
    if key not in arrays or arrays[key].shape != shape or arrays[key].dtype.kind not in "fiu":
        raise Malformed(f"the message lacks {quote(key)} as real numbers of shape {shape}")
    numbers = arrays[key].astype(np.float64)
    if (np.abs(numbers) > most).any():
        raise Malformed(f"its {quote(key)} holds a number that is too large")
    return numbers


def read_description(arrays: Model) -> Description:
    packed = arrays.get("names", np.zeros(0))
    if packed.nbytes > _MOST_NAME_BYTES or packed.tobytes().count(0) > MOST_COLUMNS:
        raise Malformed(f"it names over {MOST_COLUMNS:,} columns, or takes over 2 MiB for it")
    names = packed.tobytes().decode(errors="replace").split("\0")[:-1]
    if not names or len(set(names)) < len(names):
        raise Malformed("it names no column, or one twice")
    (rows, records), kinds = _numbers(arrays, "rows", 2), _numbers(arrays, "kinds", len(names))
    profiles = _numbers(arrays, "profiles", len(Profiles._fields), len(names))
    cells, centre, unit, low, high, mode, share, second = profiles
    is_whole = (unit >= 0) & (low <= centre) & (centre <= high) & (share >= 0) & (share <= 1)
    is_whole &= ~np.isin(kinds, LEFT_OUT) & (np.isfinite(mode) | (share < 1) & np.isnan(second))
    is_possible = np.where(cells < MIN_CELLS, np.isnan(profiles[1:]).all(axis=0), is_whole)
    is_possible &= (cells >= 0) & (cells <= records) & np.isin(kinds, list(Kind))
    if not (records <= rows <= _MOST_ROWS and is_possible.all()):
        raise Malformed(_IMPOSSIBLE)
    return Description(int(rows), int(records), names, kinds.astype(np.intp), profiles)


def read_shared(arrays: Model, told: Description, width: int) -> Matrix | None:
    if "declined" in arrays:
        return None
    batch = _numbers(arrays, "shared", min(told.records, site.SAMPLE), width)
    if not (np.abs(batch) < 1e9).all():  # they were standardised and clipped
        raise Malformed("it sent rows that are not standardised")
    return batch


def read_judgement(arrays: Model, told: Description) -> Judgement:
    counts = _numbers(arrays, "counts", 3)
    columns = _numbers(arrays, "columns", 2 + len(Moments._fields), len(told.names))
    moments = Moments(*columns[2:])
    is_possible = (counts >= 0).all() and (counts <= told.rows).all()
    is_wrong = (columns[:3] < 0) | (columns[:3] > told.records)
    is_wrong |= (moments.deviation < 0) | (moments.rest_deviation < 0)
    is_wrong |= np.isfinite(moments.mean) & ~(moments.cells >= MIN_CELLS)
    if not is_possible or is_wrong.any():
        raise Malformed(_IMPOSSIBLE)
    return Judgement(int(counts[0]), int(counts[1]), int(counts[2]), columns)
