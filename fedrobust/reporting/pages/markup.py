"""Build HTML as a tree, so that no text, whoever wrote it, can become markup."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

from fedrobust.reporting.text import plain

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 960px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0 }
h2 { font-size: 1.2em; margin: 1.6em 0 .3em }
h3 { font-size: 1em; margin: 1.2em 0 .2em }
p { color: #4a5565; margin: .3em 0 .7em }
ul { margin: .3em 0; padding-left: 1.2em }
li { margin: .2em 0 }
summary { cursor: pointer; margin: .7em 0 .3em }
svg { display: block; width: 100%; overflow: visible; font-size: 12px; fill: #1c2430 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2em 1.1em .2em 0;
         border-bottom: 1px solid #dde2e8 }
th, td:not(:last-child) { white-space: nowrap }
td[data-name=Node] { white-space: normal; min-width: 13em }
.status { border-left: 6px solid #009e73; background: #eef8f4; padding: .6em 1em; margin: 1em 0 }
.status.mixed { border-color: #b7791f; background: #fdf8e7 }
.status.bad { border-color: #c2410c; background: #fdf1ea }
.status h2 { margin: 0 0 .3em }
.status table { width: 100%; table-layout: fixed }
.status th { width: 7.2em }
.status th:first-child { width: 8.5em }
.status th:last-child { width: auto }
.status td:not(:last-child) { white-space: normal; min-width: 0 }
.status td:first-child { font-weight: 600 }
.status .others td { color: #4a5565; font-weight: 400; font-size: 14px }
.key + table th:nth-child(n+3) { white-space: normal }  /* Clients name these columns. */
.key { font-size: 13px }
.chart { padding: 8px 16px 0 54px }
.weights { padding-right: 16px }
.weights.named { padding-left: 170px }
.weights.named.roles { padding-right: 76px }
.legend { display: flex; flex-wrap: wrap; gap: .1em 1.2em; font-size: 13px }
.legend svg { display: inline; width: 18px; height: 12px; margin-right: .4em }
.short { display: none }
@media (max-width: 820px) {
  body { margin: 1em auto }
  .weights.named { padding-left: 72px }
  .long { display: none }
  .short { display: inline }
  /* A table's row becomes a paragraph, in which each cell carries its column's name. */
  table, tbody, tr { display: block }
  thead, td:empty { display: none }
  tr { border-bottom: 1px solid #dde2e8; padding: .4em 0 }
  td { display: inline-block; border: 0; padding: 0 .9em 0 0 }
  td:not(:last-child) { white-space: normal }
  td:first-child { display: block; font-weight: 600 }
  td::before { content: attr(data-name) " "; color: #667080; font-size: 13px; font-weight: 400 }
}
"""


def tag(name: str, /, *content: Element | str, **attributes: str | float) -> Element:
    """An element with text or children. An attribute such as `text_anchor` gets a hyphen.

    One that is a Python keyword ends in an underscore, as in `class_`.
    """
    element = Element(name)
    for key, value in attributes.items():
        element.set(
            key.rstrip("_").replace("_", "-"),
            f"{value:.5g}" if isinstance(value, float) else str(value),
        )
    element.text = "".join(plain(item) for item in content if isinstance(item, str))
    element.extend(item for item in content if isinstance(item, Element))
    return element


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    body = (
        tag(
            "tr", *(tag("td", cell, data_name=name) for name, cell in zip(header, row, strict=True))
        )
        for row in rows
    )
    head = tag("thead", tag("tr", *(tag("th", name) for name in header)))
    return tag("table", head, tag("tbody", *body))


def bullets(items: Iterable[str], shown: int = 8) -> list[Element]:
    """A list of which all but the first few items are folded away."""
    listed = [tag("li", item) for item in items]
    parts = [tag("ul", *listed[:shown])]
    if rest := listed[shown:]:
        parts.append(folded(f"{len(rest):,} more", tag("ul", *rest)))
    return parts


def folded(title: str, *content: Element, is_open: bool = False) -> Element:
    return tag("details", tag("summary", title), *content, **({"open": ""} if is_open else {}))


def legend(entries: Iterable[tuple[str, Element]]) -> Element:
    """Names, each after a shape of up to 18 × 12 pixels."""
    items = (tag("span", tag("svg", shape), tag("span", name)) for name, shape in entries)
    return tag("div", *items, class_="legend")


def percent(fraction: float) -> str:
    """A place across a picture. Pictures stretch with the page, while their text keeps its size."""
    return f"{100 * fraction:.2f}%"


def document(title: str, body: Iterable[Element]) -> str:
    """A page that runs no script and loads nothing."""
    style = tag("style")
    style.text = _STYLE
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        style,
    )
    page = tag("html", head, tag("body", tag("h1", title), *body), lang="en")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"
