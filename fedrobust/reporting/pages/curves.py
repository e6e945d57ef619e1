"""Line charts against the round, as inline SVG."""

import math
from collections.abc import Mapping
from itertools import cycle
from xml.etree.ElementTree import Element

from fedrobust.reporting.pages.markup import plain, tag

WIDTH = 960
_LEFT, _RIGHT, _TOP, _BOTTOM = 60, 760, 10, 250
# Okabe and Ito's colours, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_LIMIT = 1e300  # keeps differences finite

Curve = Mapping[int, float]


def ticks(low: float, high: float, least_step: float = 0.0) -> list[float]:
    """About six round numbers that cover the range."""
    span = max(high - low or abs(high) or 1.0, 1e-3 * abs(high), 1e-300)
    unit = 10.0 ** math.floor(math.log10(span / 6))
    step = max(next(unit * m for m in (1, 2, 5, 10, 20) if unit * m * 6 >= span), least_step)
    first = math.floor(low / step)
    return [i * step for i in range(first, max(math.ceil(high / step), first + 1) + 1)]


def line_chart(name: str, curves: Mapping[str, Curve], reference: str | None = None) -> Element:
    """The `reference` curve is dashed. The scale is logarithmic if the values call for it."""
    points = {
        label: sorted((x, y) for x, y in curve.items() if abs(y) < _LIMIT and abs(x) < 1e9)
        for label, curve in curves.items()
    }
    if not any(points.values()):
        return tag("p", f"There is no finite value of {name}.")
    xs, ys = zip(*(point for curve in points.values() for point in curve), strict=True)
    logarithmic = min(ys) > 1e-300 and max(ys) > max(30 * min(ys), 1)
    scale = math.log10 if logarithmic else float
    x_ticks = ticks(min(xs), max(xs), least_step=1)
    y_ticks = ticks(scale(min(ys)), scale(max(ys)), least_step=int(logarithmic))

    def across(x: float) -> float:
        return _LEFT + (x - x_ticks[0]) / (x_ticks[-1] - x_ticks[0]) * (_RIGHT - _LEFT)

    def up(y: float) -> float:
        return _BOTTOM - (y - y_ticks[0]) / (y_ticks[-1] - y_ticks[0]) * (_BOTTOM - _TOP)

    chart = tag("svg", viewBox=f"0 0 {WIDTH} {_BOTTOM + 40}", role="img")
    chart.append(tag("title", f"{name} by round"))
    for y in y_ticks:
        label = f"{10 ** min(y, 308):g}" if logarithmic else f"{y:g}"
        chart.append(tag("line", x1=_LEFT, x2=_RIGHT, y1=up(y), y2=up(y), stroke="#e3e7ec"))
        chart.append(tag("text", label, x=_LEFT - 8, y=up(y) + 4, text_anchor="end"))
    for x in x_ticks:
        chart.append(tag("text", f"{x:g}", x=across(x), y=_BOTTOM + 17, text_anchor="middle"))
    chart.append(tag("text", "round", x=(_LEFT + _RIGHT) / 2, y=_BOTTOM + 35, text_anchor="middle"))

    colours = cycle(_COLOURS)
    for row, (label, curve) in enumerate(points.items()):
        pen = {"stroke": "#667080", "stroke_dasharray": "5 4"}
        if label != reference:
            pen = {"stroke": next(colours), "stroke_linecap": "round"}
        steps = [f"{across(x):.1f},{up(scale(y)):.1f}" for x, y in curve]
        # The first point twice, so that a lone one shows as a dot.
        path = " ".join(steps[:1] + steps)
        thickness = 2 if len(steps) > 1 else 7
        chart.append(tag("polyline", points=path, fill="none", stroke_width=thickness, **pen))
        y = _TOP + 10 + 20 * row
        chart.append(tag("line", x1=_RIGHT + 20, x2=_RIGHT + 44, y1=y, y2=y, stroke_width=3, **pen))
        chart.append(tag("text", plain(label, 24), x=_RIGHT + 52, y=y + 4))
    return chart
