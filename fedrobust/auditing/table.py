"""A site's table as the audit sees it: which columns hold measurements, and which rows records.

Nothing here guesses what an ambiguous cell means. It counts as a gap, and its column gets a `Kind`
that says why, which the audit's result turns into a finding.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedrobust.estimation.arrays import Indices, Mask, Matrix
from fedrobust.reporting.audit import UNREADABLE, Kind
from fedrobust.reporting.text import some

HUGE = 1e100  # a larger cell counts as infinite, so that sums of squares stay finite
LEFT_OUT = (Kind.TEXT, Kind.RECORD_NUMBERS)
_BLOCK_CELLS = 2**17  # read at a time: memory beyond the table's own stays small
_SEARCHED_ROWS = 20_000  # for record numbers

_FORMS = {  # the first that matches names a cell that is no number to Python, or to pandas
    Kind.CENSORED: r"[<>≤≥]=?\s*[-\d.,]+",
    Kind.THOUSANDS: r"[-+]?[1-9]\d{0,2}([,'’\s]\d{3})+(\.\d+)?",
    Kind.DECIMAL_COMMA: r"[-+]?[\d.\s]*,\d+",
    Kind.MINUS: r"[−–—‐‑][\d.,]+|[\d.,]+-|\([\d.,]+\)",
    Kind.DECORATED: r"[-+]?[$€£'=\"\s]*[-+]?\d+([.,]\d+)*\s*[$€£%\"a-zA-Zµ°/]*",
    Kind.GARBLED: r".*\d.*",
}
_NOTATIONS = (Kind.THOUSANDS, Kind.DECIMAL_COMMA, Kind.MINUS)
_GAPS = {"None", "<NA>", "nan", "NaT"}
_TRUTH = {"true": "1", "false": "0"}
_NAMES_AN_ID = re.compile(r"(\b|_|patient|record|subject|case)(id|uid|pid|mrn|ssn)(\b|_)", re.I)
_MAY_NAME_AN_ID = re.compile(
    r"(.*(\b|_)(no|nr|number|record|patient|subject)|index|unnamed: 0)\W*", re.I
)


class Unreadable(ValueError):
    """A table cannot be audited. The message goes to the server, so it quotes no cell."""


@dataclass(frozen=True)
class Table:
    """An array's columns are named "0", "1" and so on. Row numbers count `records` only."""

    names: list[str]
    kinds: Indices  # a `Kind` for each column
    values: NDArray[Any]  # (n, d), of any real type, with NaN for a gap
    records: Indices  # the rows of `values` that are not empty, separators or units

    def __len__(self) -> int:
        return len(self.records)

    @cached_property
    def is_measured(self) -> Mask:
        return ~np.isin(self.kinds, LEFT_OUT)

    def take(self, rows: Indices | slice, columns: slice = slice(None)) -> Matrix:
        """A copy of these cells. The columns that are left out are all gaps."""
        block = self.values[self.records[rows], columns].astype(np.float64, copy=False)
        block[:, ~self.is_measured[columns]] = np.nan
        block[np.abs(block) > HUGE] *= np.inf
        return block

    def sample(self, most: int) -> Indices:
        """The same rows in every step. Not every k-th, as a fault may recur with a period."""
        return np.sort(np.random.default_rng(0).permutation(len(self))[:most])

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        step = max(_BLOCK_CELLS // len(self.names), 1)
        for start in range(0, len(self), step):
            yield (rows := slice(start, start + step)), self.take(rows)


def read_table(data: Any) -> Table:
    """What `load_rows` returned. Further axes, such as an image's, are flattened."""
    if hasattr(data, "columns"):  # a DataFrame, whose library need not be imported for this
        return _read_frame(data)
    array = np.asarray(data) if not isinstance(data, tuple) else np.asarray(None)
    if array.ndim == 0:
        raise Unreadable(UNREADABLE["type"].format(type(data).__name__))
    array = array.reshape(len(array), math.prod(array.shape[1:]))
    names = [str(index) for index in range(array.shape[1])]
    if array.dtype.kind not in "fiub" or not names:
        return _by_column(names, list(array.T))
    kinds = [_kind_of_numbers("", column) for column in array.T]
    # Unlike isnan(array).all(axis=1), this makes no copy. fmax is NaN only if all of them are.
    return Table(names, np.array(kinds), array, np.flatnonzero(~np.isnan(np.fmax.reduce(array, 1))))


def _read_frame(frame: Any) -> Table:
    """Refuses what `read_csv` makes of a file that needed another of its options."""
    names = [str(name).replace("\0", " ") for name in frame.columns]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise Unreadable(f"load_rows returned several columns named {some(repeated)}")
    columns = {name: np.asarray(frame[key]) for name, key in zip(names, frame.columns, strict=True)}
    unnamed = {name for name in names if name.startswith("Unnamed: ")}
    for name in unnamed:  # a separator at the end of each line makes an empty column
        if all(_is_gap(str(cell)) for cell in columns[name]):
            names.remove(name)
    if len(names) == 1 and (separator := re.search(r"[;\t|]|,(?=\S)", names[0])):
        raise Unreadable(UNREADABLE["separator"].format(separator[0]))
    # Under a short title, pandas takes the first fields of each row for its index.
    is_shifted = getattr(getattr(frame, "index", None), "nlevels", 1) > 1
    is_shifted &= all(column.dtype.kind == "O" for column in columns.values())
    if is_shifted or (len(names) > 1 and unnamed.issuperset(names[1:])):
        raise Unreadable(UNREADABLE["title"])
    table = _by_column(names, [columns[name] for name in names])
    is_array = names == [str(index) for index in range(len(names))]
    if not is_array and _is_a_record(list(compress(names, table.kinds != Kind.TEXT))):
        raise Unreadable(UNREADABLE["header"])
    return table


def _is_a_record(names: list[str]) -> bool:
    """Without a header, the first record would travel as the names of the numeric columns.

    Numbers that count up, or that run one way for long, are real names: years, or wavelengths.
    """
    found = [re.fullmatch(r"\s*([-+]?\d+(\.\d+)?)(\.\d+)?\s*", name) for name in names]
    numbers = [float(match[1]) for match in found if match]  # pandas adds ".1" to a repeated one
    steps = np.diff(numbers)
    is_series = len(steps) > 8 and abs(np.sign(steps).sum()) == len(steps)
    is_counting = len(steps) > 1 and (steps == 1).all()
    return 2 * len(numbers) >= len(names) and not (is_series or is_counting)


def _by_column(names: list[str], columns: list[NDArray[Any]]) -> Table:
    shape = len(columns[0]) if columns else 0, len(names)
    values, forms = np.empty(shape, order="F"), np.empty(shape, np.int8, order="F")
    for index, column in enumerate(columns):
        values[:, index], forms[:, index] = _read_column(column)
    # A row of units may hold one cell such as "1/min".
    is_record = (forms == Kind.DECORATED).sum(axis=1) > 1
    is_record |= np.isin(forms, [Kind.CENSORED, *_NOTATIONS]).any(axis=1)
    is_record |= ~np.isnan(values).all(axis=1)
    kinds = []
    for name, numbers, own in zip(names, values.T, forms.T, strict=True):
        unread = np.bincount(own[is_record], minlength=len(Kind))
        unread[Kind.NUMBERS] = 0
        kind = Kind.TEXT if Kind.TEXT in own else _kind_of_numbers(name, numbers)
        kinds.append(kind or Kind(int(unread.argmax())))
    if all(kind in LEFT_OUT for kind in kinds):
        raise Unreadable(UNREADABLE["text"])
    # A row without numbers is still a record if it has a category that other records have.
    for column, kind in zip(columns, kinds, strict=True):
        if kind == Kind.TEXT and not is_record.all():
            known = {text for text in map(str, column[is_record]) if not _is_gap(text)}
            is_record |= [str(cell) in known for cell in column]
    return Table(names, np.array(kinds), values, np.flatnonzero(is_record))


def _is_gap(text: str) -> bool:
    return text in _GAPS or not any(map(str.isalnum, text))


def _read_column(column: NDArray[Any]) -> tuple[Any, Any]:
    """Each cell's number or NaN, and its `Kind`. Among numbers, a word such as "n/a" is a gap."""
    if column.dtype.kind not in "OUS":
        return (column, Kind.NUMBERS) if column.dtype.kind in "fiub" else (math.nan, Kind.TEXT)
    texts = [str(cell).strip() for cell in column.tolist()]
    counts, numbers, forms = Counter(text for text in texts if not _is_gap(text)), {}, {}
    for text in counts:
        try:
            numbers[text] = float(_TRUTH.get(text.lower(), text))
        except ValueError:
            matches = (kind for kind, pattern in _FORMS.items() if re.fullmatch(pattern, text))
            forms[text] = next(matches, Kind.NUMBERS)
    words = [text for text, kind in forms.items() if kind in (Kind.NUMBERS, Kind.GARBLED)]
    is_wordy = 2 * len(words) > len(counts) and 2 * sum(counts[w] for w in words) > counts.total()
    # A few labels such as "<30" or "2nd", with no plain number among them, are categories.
    if is_wordy or (counts and not numbers and len(forms) - len(words) < 5):
        return math.nan, Kind.TEXT
    return [numbers.get(text, math.nan) for text in texts], [forms.get(text, 0) for text in texts]


def _kind_of_numbers(name: str, column: NDArray[Any]) -> Kind:
    """Whole numbers identify records if their name says so, or if chance would repeat more."""
    cells = column[:_SEARCHED_ROWS].astype(np.float64)
    cells = cells[np.isfinite(cells)]
    if len(cells) < 2 or (cells != np.round(cells)).any():
        return Kind.NUMBERS
    gaps = np.diff(np.sort(cells))
    repeats, name = np.count_nonzero(gaps == 0), re.sub("(?<=[a-z])(?=[A-Z])", " ", name)
    is_distinct = len(cells) >= 10 and repeats <= len(cells) / 10
    is_named = _NAMES_AN_ID.search(name) and len(cells) - repeats >= min(len(cells), 10)
    # Measurements that often differ by 1 are equal at least half as often.
    is_consecutive = np.count_nonzero(gaps == 1) >= 20 + 10 * repeats
    low, middle, high = np.percentile(cells, [25, 50, 75])
    is_issued_in_turn = (np.diff(cells) > 0).mean() >= 0.9 and middle > 10 * (high - low)
    is_likely = is_distinct and (_MAY_NAME_AN_ID.fullmatch(name) or is_issued_in_turn)
    return Kind.RECORD_NUMBERS if is_named or is_consecutive or is_likely else Kind.NUMBERS
