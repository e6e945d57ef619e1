"""The result of an audit of the sites' rows: its wording, and its line in a history file."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np

from fedrobust.estimation.arrays import Indices, Vector
from fedrobust.estimation.certificate import Certificate
from fedrobust.reporting.history import AUDIT, History, Line
from fedrobust.reporting.report import NodeId, node_id
from fedrobust.reporting.text import counted, guarantee, plain, quote, some

Column: TypeAlias = str | int  # a DataFrame's name, or an array's index

VERSION = 1  # of the line in a history file. Fields that were added later are optional.
HEADER = ("Site", "Rows", "Flagged", "Stands apart")
MOMENTS_HEADER = ("Column", "Robust", "All kept rows")
_FINDINGS_SHOWN, _COLUMNS_SHOWN = 3, 8
_DIFFERENT = 0.25  # standard deviations between the robust and the pooled figure, to show both
_LOST = 0.25  # of an equal share: a site with less weight has hardly a say in the robust figures


class Kind(IntEnum):
    """What a column holds at a site. Most are numbers in a form that cannot be read."""

    NUMBERS = 0
    TEXT = 1
    RECORD_NUMBERS = 2
    CENSORED = 3
    THOUSANDS = 4
    DECIMAL_COMMA = 5
    MINUS = 6
    DECORATED = 7
    GARBLED = 8


_AS_GAPS = "which count as missing"
KINDS = {
    Kind.TEXT: "holds text, and numbers elsewhere: encode it as the other sites do",
    Kind.RECORD_NUMBERS: "looks like record numbers here, and is left out",
    Kind.CENSORED: f'has values such as "<5", {_AS_GAPS}: '
    "replace them by a number that all sites agree on",
    Kind.THOUSANDS: f'has thousands separators, as in "1,234", {_AS_GAPS}: '
    'give read_csv thousands= (or decimal=",")',
    Kind.DECIMAL_COMMA: f'has decimal commas, as in "1,5", {_AS_GAPS}: give read_csv decimal=","',
    Kind.MINUS: f'has a typographic minus, as in "−5" or "(5)", {_AS_GAPS}: write "-5"',
    Kind.DECORATED: f'has numbers with a unit or sign, as in "5 mg" or "5%", {_AS_GAPS}: strip it',
    Kind.GARBLED: f'has cells with digits that are no number, as in "1-2", {_AS_GAPS}: mend them',
}
# Why a site could not read its table. The last keys are the names of exceptions, or "" for any.
UNREADABLE = {
    "type": "load_rows must return one (n, d) array or a DataFrame, not a {}",
    "text": "load_rows returned no column of numbers. Encode or embed text first",
    "separator": "the file was read as one column: give read_csv sep={!r}",
    "title": "the file seems to have a title above its header: give read_csv skiprows=",
    "header": "the columns' names are numbers, as if the file had no header: give read_csv names=",
    "ParserError": "the file's lines differ in their number of fields. "
    "Give read_csv sep= for another separator, or skiprows= for a title above the header",
    "EmptyDataError": "the file is empty: export it again",
    "UnicodeDecodeError": "the file is not in UTF-8: give read_csv encoding=",
    "": "{}; the site's log has the rest, which may quote its data",
}


@dataclass(frozen=True)
class SiteAudit:
    """What the audit found at one site. The counts are the site's own word.

    Attributes
    ----------
    name : str or None
    rows, flagged : int
    excess : int
        Further rows that stand out, but were kept because `alpha` allows no more.
    findings : dict
        For each column in which the site stands apart, how it does.
    missing : dict
        For each column, the share of the site's rows that have no number in it. Empty for a site
        with under ten rows.
    weight : float or None
        Its weight in the robust `mean` and `std`. None if it sent no statistics.
    uncounted : int
        Kept rows that the site leaves out of its statistics, so as not to give them away.
    """

    name: str | None
    rows: int
    flagged: int
    excess: int
    findings: dict[Column, str]
    missing: dict[Column, float] = field(default_factory=dict)
    weight: float | None = None
    uncounted: int = 0

    @property
    def columns(self) -> list[Column]:
        """The columns in which the site stands apart."""
        return list(self.findings)


@dataclass(frozen=True, eq=False)
class Audit:
    """What `audit` returns. It prints as a table.

    Attributes
    ----------
    columns : list
        The numeric columns that most sites have, in the order of `mean` and `std`.
    mean, std : ndarray of shape (d,)
        Robust: of the rows that were kept, with sites counting equally, and without a site that is
        far from the others. `std` is never 0.
    pooled_mean, pooled_std : ndarray of shape (d,)
        Of all sites' kept rows together, as pandas gives them, but for the rounding that protects
        single cells. One lying site can set them. NaN where no site sent a figure.
    certificate : Certificate or None
        Of the estimate across sites. None if no column had enough sites for one.
    sites : dict of SiteAudit
    rejected : dict
        The nodes whose answers could not be used, with the reason.
    notes : tuple of str
    names : dict
        Of the nodes that have one.
    attackers : int
        How many the certificate allows for.
    """

    columns: list[Column]
    mean: Vector
    std: Vector
    certificate: Certificate | None
    sites: dict[NodeId, SiteAudit]
    rejected: dict[NodeId, str]
    notes: tuple[str, ...]
    names: dict[NodeId, str] = field(default_factory=dict)
    attackers: int = 0
    pooled_mean: Vector = field(default_factory=lambda: np.zeros(0))
    pooled_std: Vector = field(default_factory=lambda: np.zeros(0))

    def __str__(self) -> str:
        lines = [self.headline(), *_aligned([HEADER, *self.table()], "<>><")]
        if differing := self.differing():
            lines += _aligned(
                [MOMENTS_HEADER, *map(self.moments, differing[:_COLUMNS_SHOWN])], "<<<"
            )
        if rest := differing[_COLUMNS_SHOWN:]:
            lines.append(f"They also differ in {some(_label(self.columns[i]) for i in rest)}.")
        for name, site in self.by_name():
            most = sorted(site.missing.items(), key=lambda each: -each[1])
            if gaps := [f"{_label(column)} {percent(share)}" for column, share in most if share]:
                lines.append(f"Missing at {name}: {some(gaps, _COLUMNS_SHOWN)}.")
        return "\n".join([*lines, *self.remarks()])

    def by_name(self) -> list[tuple[str, SiteAudit]]:
        sites = sorted(self.sites.items(), key=lambda each: each[1].name or "")
        return [(plain(site.name or node, 40), site) for node, site in sites]

    def differing(self) -> list[int]:
        """The positions of the columns whose robust and pooled figures are not alike."""
        if not len(self.pooled_mean):
            return []
        stds = np.where(self.pooled_std > 0, self.pooled_std, self.std)  # a constant's `std` is 1
        apart = np.maximum(np.abs(self.pooled_mean - self.mean), np.abs(stds - self.std))
        return [int(index) for index in np.flatnonzero(apart > _DIFFERENT * self.std)]

    def moments(self, index: int) -> tuple[str, str, str]:
        """The cells under `MOMENTS_HEADER` for one column."""
        is_pooled = len(self.pooled_mean) and math.isfinite(self.pooled_mean[index])
        pooled = _spread(self.pooled_mean[index], self.pooled_std[index]) if is_pooled else "–"
        return plain(self.columns[index], 40), _spread(self.mean[index], self.std[index]), pooled

    def headline(self) -> str:
        rows = sum(site.rows for site in self.sites.values())
        flagged = sum(site.flagged for site in self.sites.values())
        extent = f"{counted(len(self.sites), 'site')} and {counted(len(self.columns), 'column')}"
        return f"Audit of {extent}: {flagged:,} of {counted(rows, 'row')} flagged."

    def table(self) -> list[tuple[str, str, str, str]]:
        """The cells under `HEADER`: a line for each site, and one for each further finding."""
        lines = []
        for name, site in self.by_name():
            said = [
                f"{_label(column)} {plain(text, 160)}" for column, text in site.findings.items()
            ]
            if rest := site.columns[_FINDINGS_SHOWN:]:
                said[_FINDINGS_SHOWN:] = [f"also {some(map(_label, rest), 5)}"]
            if site.excess:
                said.append(f"alpha kept {counted(site.excess, 'more row')} from being flagged")
            first, *others = said or [""]
            lines.append((name, f"{site.rows:,}", f"{site.flagged:,}", first))
            lines += [("", "", "", text) for text in others]
        return lines

    def remarks(self) -> list[str]:
        lines = [
            f"Node {plain(self.names.get(node, node), 40)} was set aside: {why}."
            for node, why in self.rejected.items()
        ]
        weighed = [(name, site) for name, site in self.by_name() if site.weight is not None]
        lost = [name for name, site in weighed if (site.weight or 0) * len(weighed) < _LOST]
        if self.differing():
            lines += _note(
                "Far from the others, and so with little or no weight in the robust figures", lost
            )
        if uncounted := sum(site.uncounted for site in self.sites.values()):
            rows = counted(uncounted, "kept row")
            lines.append(
                f"The figures leave out {rows}, which the sites would otherwise give away."
            )
        proof = guarantee(self.certificate.ratio if self.certificate else math.inf, self.attackers)
        proof += f", with up to {counted(self.attackers, 'attacker')}" * bool(self.attackers)
        lines += [*self.notes, f"The estimate of the mean and standard deviation: {proof}."]
        return list(map(plain, lines))


def _label(column: Column) -> str:
    return f"column {column}" if isinstance(column, int) else f"`{plain(column, 40)}`"


def _aligned(rows: Sequence[Sequence[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
    return ["  ".join(map(format, row, formats)).rstrip() for row in rows]


def percent(share: float) -> str:
    """A share that is neither none nor all is not shown as if it were."""
    return "<1%" if 0 < share < 0.01 else ">99%" if 0.99 < share < 1 else f"{share:.0%}"


def _short(value: float) -> str:
    return f"{float(f'{value:.3g}'):g}"


def _spread(mean: float, std: float) -> str:
    return f"{_short(mean)} ± {_short(std)}"


# Findings: how a site's column stands apart. Each follows the column's name.


def empty(usual: float) -> str:
    return f"holds no number; elsewhere about {_short(usual)}"


def stray(rows: float, usual: float) -> str:
    return f"is far off in {rows:,.0f} rows; elsewhere about {_short(usual)}"


def filled(value: float, share: float, usual: float) -> str:
    where = "all or nearly all rows" if share == 1 else f"about {share:.0%} of its cells"
    return f"is {value:g} in {where}; elsewhere about {_short(usual)}"


def rescaled(mean: float, std: float, usual_mean: float, usual_std: float) -> str:
    own = f"about {_spread(mean, std)}" if math.isfinite(mean + std) else "on another scale"
    is_thousandth = 500 * abs(mean) < abs(usual_mean) < 2000 * abs(mean)
    hint = '. Other units, or points for thousands (read_csv\'s thousands=".")?' * bool(
        is_thousandth
    )
    return f"is {own}; elsewhere about {_spread(usual_mean, usual_std)}{hint}"


def recoded(codes: Sequence[float], usual: Sequence[float]) -> str:
    own, others = (" or ".join(f"{code:g}" for code in each) for each in (codes, usual))
    where = " in all or nearly all rows" * (len(codes) == 1)
    return f"is {own}{where}; elsewhere {others}. If these are codes, recode it"


# Notes on the whole audit, and why a node was set aside or the audit failed.


def _note(lead: str, items: Sequence[object]) -> list[str]:
    return [f"{lead}: {some(plain(item, 40) for item in items)}."] if items else []


def left_out(columns: Mapping[Kind, list[str]]) -> list[str]:
    reasons = {
        Kind.TEXT: "they hold text or dates",
        Kind.RECORD_NUMBERS: "they look like record numbers",
        Kind.NUMBERS: "most sites lack them",
    }
    notes = [
        _note(f"Not audited, as {why}", sorted(columns.get(k, []))) for k, why in reasons.items()
    ]
    return [line for note in notes for line in note]


def doubts(unsafe: list[str], constant: list[str], small: Sequence[object]) -> list[str]:
    return [
        *_note("Too few sites have values to outvote an attacker on the mean of", unsafe),
        *_note("Constant at each site, or all but four cells are, which no figure shows", constant),
        *_note("Too small to send statistics, or to say how many rows they flagged", small),
    ]


def sharing(form: str, declined: Sequence[object], is_enough: bool) -> list[str]:
    too_few = [f"Too few sites sent {form} for SoS-B, so only statistics were used."]
    return _note(f'These sites\' serve_audit lacks share="{form}"', declined) + too_few * (
        not is_enough
    )


def other_width(own: int, usual: int) -> str:
    return f"it has {counted(own, 'column')}, and most have {usual}"


def other_names(example: str) -> str:
    return (
        f"it has none of the others' columns, such as {quote(example)}. "
        "Check its header, and read_csv's sep= and skiprows="
    )


def no_numbers(kinds: Iterable[Indices]) -> str:
    form = Kind(max((int(each.max()) for each in kinds), default=0))
    cause = f". A column {KINDS[form]}" if form >= Kind.CENSORED else ""
    return f"no site has 10 numbers in a column that most sites share{cause}"


def failure(cause: str, rejected: Mapping[NodeId, str], names: Mapping[NodeId, str]) -> str:
    reasons = [
        f" Node {plain(names.get(node, node), 40)}: {why}." for node, why in rejected.items()
    ]
    return f"the audit failed: {cause}.{''.join(reasons[:3])}"


def audit_line(found: Audit) -> Line:
    """As a history file holds it. Findings are pairs, as JSON would turn an index into text."""
    sites = {
        node: asdict(site)
        | {key: list(getattr(site, key).items()) for key in ("findings", "missing")}
        for node, site in found.sites.items()
    }
    moments = {
        key: getattr(found, key).tolist() for key in ("mean", "std", "pooled_mean", "pooled_std")
    }
    return {"version": VERSION} | asdict(found) | moments | {"sites": sites}


def audit_of(history: History) -> Audit | None:
    """The run's audit. None if it had none, or if its line is damaged or of a later version."""
    line = history.other.get(AUDIT, {})
    try:
        return _audit(line) if line.get("version") == VERSION else None
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        return None


def _audit(line: Line) -> Audit:
    def column(name: Any) -> Column:
        return name if isinstance(name, int) else str(name)

    def site(each: Line) -> SiteAudit:
        findings = {column(name): str(text) for name, text in each["findings"]}
        name = None if each["name"] is None else str(each["name"])
        rows, flagged, excess = (int(each[key]) for key in ("rows", "flagged", "excess"))
        missing = {column(name): float(share) for name, share in each.get("missing", ())}
        weight = None if each.get("weight") is None else float(each["weight"])
        later = missing, weight, int(each.get("uncounted", 0))
        return SiteAudit(name, rows, flagged, excess, findings, *later)

    columns = list(map(column, line["columns"]))
    mean, std = (np.array(line[key], float).reshape(len(columns)) for key in ("mean", "std"))
    pooled = [line.get(key) or [None] * len(columns) for key in ("pooled_mean", "pooled_std")]
    pooled_mean, pooled_std = np.array(pooled, float).reshape(2, len(columns))
    certificate = None
    if numbers := line["certificate"]:
        keys = [item.name for item in fields(Certificate)[1:] if item.name in numbers]
        bounds = {key: math.inf if numbers[key] is None else float(numbers[key]) for key in keys}
        certificate = Certificate(int(numbers["honest"]), **bounds)
    sites = {node_id(node): site(each) for node, each in line["sites"].items()}
    rejected = {node_id(node): str(why) for node, why in line["rejected"].items()}
    names = {node_id(node): str(name) for node, name in line.get("names", {}).items()}
    notes, attackers = tuple(map(str, line["notes"])), int(line.get("attackers", 0))
    known = sites, rejected, notes, names, attackers
    return Audit(columns, mean, std, certificate, *known, pooled_mean, pooled_std)
