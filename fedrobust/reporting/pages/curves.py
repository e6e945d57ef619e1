"""Line charts against the round, as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from xml.etree.ElementTree import Element

from fedrobust.reporting.pages.markup import legend, percent, tag
from fedrobust.reporting.text import plain

_HEIGHT = 170  # pixels
_WIDTH = 1000  # units, which are stretched to the page's width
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


def _drawable(curve: Curve) -> list[tuple[int, float]]:
    return sorted((x, y) for x, y in curve.items() if abs(y) < _LIMIT and abs(x) < 1e9)


def line_chart(
    name: str,
    curves: Mapping[str, Curve],
    reference: str | None = None,
    others: Sequence[Curve] = (),
) -> Element:
    """The `reference` curve is dashed, and the `others` lie pale and nameless behind.

    The scale is logarithmic if the values call for it.
    """
    points = {label: _drawable(curve) for label, curve in curves.items()}
    behind = [_drawable(curve) for curve in others]
    if not any(points.values()):
        return tag("p", f"There is no finite value of {name}.")
    xs, ys = zip(*(point for curve in [*points.values(), *behind] for point in curve), strict=True)
    logarithmic = min(ys) > 1e-300 and max(ys) > max(30 * min(ys), 1)
    scale = math.log10 if logarithmic else float
    x_ticks = ticks(min(xs), max(xs), least_step=1)
    y_ticks = ticks(scale(min(ys)), scale(max(ys)), least_step=int(logarithmic))

    def across(x: float) -> float:
        return (x - x_ticks[0]) / (x_ticks[-1] - x_ticks[0])

    def up(y: float) -> float:
        return _HEIGHT * (1 - (y - y_ticks[0]) / (y_ticks[-1] - y_ticks[0]))

    chart = tag("svg", tag("title", f"{name} by round"), height=_HEIGHT + 38, role="img")
    for y in y_ticks:
        label = f"{10 ** min(y, 308):g}" if logarithmic else f"{y:.5g}"
        chart.append(tag("line", x2="100%", y1=up(y), y2=up(y), stroke="#e3e7ec"))
        chart.append(tag("text", label, x=-6, y=up(y) + 4, text_anchor="end"))
    for x in x_ticks:
        place = percent(across(x))
        chart.append(tag("text", f"{x:g}", x=place, y=_HEIGHT + 17, text_anchor="middle"))
    chart.append(tag("text", "round", x="50%", y=_HEIGHT + 33, text_anchor="middle"))

    box = f"0 0 {_WIDTH} {_HEIGHT}"
    plot = tag("svg", viewBox=box, height=_HEIGHT, preserveAspectRatio="none")

    def draw(curve: list[tuple[int, float]], pen: dict[str, str]) -> Element:
        """Returns its stroke for the legend."""
        steps = [f"{_WIDTH * across(x):.1f},{up(scale(y)):.1f}" for x, y in curve]
        line = tag("polyline", fill="none", vector_effect="non-scaling-stroke", **pen)
        # The first point twice, so that a lone one shows as a dot.
        line.set("points", " ".join(steps[:1] + steps))
        line.set("stroke-width", "2" if len(steps) > 1 else "7")
        plot.append(line)
        return tag("line", x2=18, y1=7, y2=7, stroke_width=3, **pen)

    solid = {"stroke_linecap": "round", "stroke_linejoin": "round"}
    pale = [("each other node", draw(curve, solid | {"stroke": "#d3dce6"})) for curve in behind]
    colours, keys = cycle(_COLOURS), []
    for label, curve in points.items():
        pen = {"stroke": "#667080", "stroke_dasharray": "5 4"}
        if label != reference:
            pen = solid | {"stroke": next(colours)}
        keys.append((plain(label, 40), draw(curve, pen)))
    keys += pale[:1]
    chart.append(plot)
    return tag("div", chart, *([legend(keys)] if len(keys) > 1 else []), class_="chart")
