"""Make a client's words safe to log."""

from collections.abc import Iterable


def quote(text: object, limit: int = 60) -> str:
    """Quote `text` on one short ASCII line, so that it cannot forge or flood a log."""
    words = str(text)
    escaped = ascii(words[:limit])[1:-1]
    cut = len(words) > limit or len(escaped) > limit
    return f"'{escaped[:limit]}{'...' if cut else ''}'"


def some(items: Iterable[object], limit: int = 8) -> str:
    """List the first few items and count the rest."""
    listed = list(items)
    shown = ", ".join(map(str, listed[:limit]))
    return shown if len(listed) <= limit else f"{shown} and {len(listed) - limit} more"
