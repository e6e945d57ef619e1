"""The part of a run's page that shows the audit of the sites' rows."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

from fedrobust.reporting.audit import HEADER, MOMENTS_HEADER, audit_of, percent
from fedrobust.reporting.history import AUDIT, History
from fedrobust.reporting.pages.markup import bullets, folded, table, tag
from fedrobust.reporting.text import plain

_MAX_UNFOLDED = 30  # lines of the sites' table
_MAX_COLUMNS = 200  # an image has more than anyone would read
_KEY = (
    "Each site has the list of its own flagged rows. A column that stands apart is no accusation: "
    "ask the site about it. Wrong labels and small backdoor triggers do not show here."
)


def audit_section(history: History) -> Iterator[Element]:
    """Nothing for a run without an audit."""
    if AUDIT not in history.other:
        return
    yield tag("h2", "The sites' data")
    if (found := audit_of(history)) is None:
        yield tag("p", "The audit's line in the history is damaged, or from a later release.")
        return
    yield tag("p", f"{found.headline()} {_KEY}")
    lines = found.table()
    yield folded("Each site", table(HEADER, lines), is_open=len(lines) <= _MAX_UNFOLDED)
    yield from bullets(found.remarks())
    shown = range(min(len(found.columns), _MAX_COLUMNS))
    title = "Each column" if len(shown) == len(found.columns) else f"The first {len(shown)} columns"
    moments = table(MOMENTS_HEADER, map(found.moments, shown))
    yield folded(f"{title}: mean ± standard deviation", moments, is_open=bool(found.differing()))
    sites = [(name, site.missing) for name, site in found.by_name() if site.missing]
    gappy = [c for c in found.columns if any(missing.get(c) for _, missing in sites)][:_MAX_COLUMNS]
    if gappy:
        shares = [(name, *(percent(missing.get(c, 0)) for c in gappy)) for name, missing in sites]
        yield folded("Missing values", table(("Site", *(plain(c, 40) for c in gappy)), shares))
