"""Build HTML as a tree, so that no text, whoever wrote it, can become markup."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element, tostring

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 960px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin-bottom: 0 }
h2 { font-size: 1.15em; margin: 1.8em 0 .3em }
p { color: #4a5565; margin: .3em 0 .7em }
svg { width: 100%; font-size: 12px; fill: #1c2430 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2em 1.4em .2em 0;
         border-bottom: 1px solid #dde2e8 }
th, td:not(:last-child) { white-space: nowrap }
summary { cursor: pointer; margin-top: 1em }
"""
_MAX_TEXT = 600


def plain(text: object, limit: int = _MAX_TEXT) -> str:
    """One short line, with control and direction characters spelled out."""
    words = str(text)
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words[:limit])
    return shown if len(words) <= limit and len(shown) <= limit else shown[: limit - 1] + "…"


def tag(name: str, /, *content: Element | str, **attributes: str | float) -> Element:
    """An element with text or children. An attribute such as `text_anchor` gets a hyphen."""
    element = Element(name)
    for key, value in attributes.items():
        element.set(
            key.replace("_", "-"), f"{value:.5g}" if isinstance(value, float) else str(value)
        )
    element.text = "".join(plain(item) for item in content if isinstance(item, str))
    element.extend(item for item in content if isinstance(item, Element))
    return element


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("table", tag("tr", *(tag("th", name) for name in header)), *body)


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
