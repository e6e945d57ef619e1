"""Wording that the log, the commands and the pages share, and others' text made safe to show."""

import math
from collections.abc import Iterable
from decimal import ROUND_CEILING, Context

# Flower draws node ids at random from 64 bits. Among 1,000 nodes, two begin with the same eight
# digits in about one federation of 70.
_SHORT_ID_DIGITS = 8
_LONG_ID = 10**12  # a smaller id was chosen by a person, and may differ only in its last digits


def quote(text: object, limit: int = 60) -> str:
    """Quote `text` on one short ASCII line, so that it cannot forge or flood a log."""
    words = str(text)
    escaped = ascii(words[:limit])[1:-1]
    cut = len(words) > limit or len(escaped) > limit
    return f"'{escaped[:limit]}{'...' if cut else ''}'"


def plain(text: object, limit: int = 600) -> str:
    """One short line, with control and direction characters spelled out."""
    words = str(text)
    shown = words[:limit]
    if not shown.isprintable():
        shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in shown)
    return shown if len(words) <= limit and len(shown) <= limit else shown[: limit - 1] + "…"


def some(items: Iterable[object], limit: int = 8) -> str:
    """List the first few items and count the rest."""
    listed = list(items)
    shown = ", ".join(map(str, listed[:limit]))
    return shown if len(listed) <= limit else f"{shown} and {len(listed) - limit} more"


def counted(count: int, noun: str) -> str:
    """Such as "1 node" or "1,200 nodes"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def rounded_up(bound: float) -> str:
    """Three digits of an upper bound, which must not be shown as less than it is."""
    return f"{float(Context(3, ROUND_CEILING).create_decimal(f'{bound:.12g}')):g}"


def short_id(node: int | str) -> str:
    """The first digits of an id that Flower drew, which are easy to type. Other ids stay whole."""
    return str(node)[:_SHORT_ID_DIGITS] if _is_drawn(node) else str(node)


def matching_ids(typed: int | str, known: Iterable[int | str]) -> list[int | str]:
    """The `known` ids that the user may mean: the very id, or else those that begin with it.

    A beginning must be at least as long as `short_id`. Several matches mean that it is ambiguous.
    """
    text, nodes = str(typed), list(known)
    exact = [node for node in nodes if str(node) == text]
    if exact or len(text) < _SHORT_ID_DIGITS:
        return exact
    return [node for node in nodes if _is_drawn(node) and str(node).startswith(text)]


def _is_drawn(node: int | str) -> bool:
    return isinstance(node, int) and node >= _LONG_ID


def label(node: int | str, name: str | None = None) -> str:
    """How a sentence refers to a node."""
    if name is not None:
        return f"node '{plain(name, 60)}'"
    return f"node {short_id(node) if isinstance(node, int) else quote(node)}"


def guarantee(ratio: float, attackers: int = 1) -> str:
    """What a certificate's `ratio` promises, if it allows for so many attackers."""
    if not attackers:
        return "it tolerates no attacker"
    if not math.isfinite(ratio):
        return "no bound on the error is proven"
    return f"the error is at most {rounded_up(ratio)}× the honest nodes' spread"
