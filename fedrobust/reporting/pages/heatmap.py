"""The clients × rounds picture of the weights, as inline SVG."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from xml.etree.ElementTree import Element

import numpy as np

from fedrobust.reporting.pages.curves import WIDTH
from fedrobust.reporting.pages.markup import plain, tag
from fedrobust.reporting.report import NodeId, RoundReport

_LEFT, _RIGHT, _ROW = 172, 820, 16
_MAX_COLUMNS = 132
_SET_ASIDE, _ABSENT = "#1c2430", "#ffffff"
# Weights in units of an equal share, and their colours.
_STOPS = (0.0, 0.5, 1.0, 2.0)
_STOP_COLOURS = np.array([(213, 94, 0), (250, 214, 165), (158, 202, 225), (8, 69, 148)])


def _colour(share: float) -> str:
    red, green, blue = (round(np.interp(share, _STOPS, part)) for part in _STOP_COLOURS.T)
    return f"#{red:02x}{green:02x}{blue:02x}"


def _cell(node: NodeId, reports: Sequence[RoundReport]) -> tuple[str, str]:
    """The colour and the tooltip of a node over one round, or over several in a long run."""
    present = [r for r in reports if node in r.weights or node in r.rejected]
    if not present:
        return _ABSENT, "took no part"
    if all(node in report.rejected for report in present):
        return _SET_ASIDE, f"set aside: {plain(present[-1].rejected[node], 120)}"
    share = fmean(report.weights.get(node, 0.0) * len(report.weights) for report in present)
    return _colour(share if math.isfinite(share) else 0), f"{share:.2f} of an equal share"


def weights_picture(
    reports: Sequence[RoundReport], nodes: Sequence[NodeId], roles: Mapping[NodeId, str]
) -> Element:
    """One row for each of `nodes`, with its true role beside it where that is known."""
    span = math.ceil(len(reports) / _MAX_COLUMNS)
    columns = [reports[start : start + span] for start in range(0, len(reports), span)]
    step, bottom = (_RIGHT - _LEFT) / len(columns), _ROW * (len(nodes) + 1)
    picture = tag("svg", viewBox=f"0 0 {WIDTH} {bottom + 66}", role="img")
    picture.append(tag("text", "node", x=_LEFT - 8, y=11, text_anchor="end", font_weight="bold"))
    if roles:
        picture.append(tag("text", "true role", x=_RIGHT + 8, y=11, font_weight="bold"))
    for row, node in enumerate(nodes, start=1):
        y = _ROW * row
        name = tag("text", plain(node, 20), x=_LEFT - 8, y=y + 12, text_anchor="end")
        cells = tag("g", shape_rendering="crispEdges")
        for index, column in enumerate(columns):
            colour, tooltip = _cell(node, column)
            title = tag("title", f"round {column[0].server_round}: {tooltip}")
            x = _LEFT + index * step
            cells.append(tag("rect", title, x=x, y=y, width=step, height=_ROW - 1, fill=colour))
        picture.extend([name, cells])
        if role := roles.get(node):
            emphasis = {"fill": "#b34700", "font_weight": "bold"} if role == "byzantine" else {}
            picture.append(tag("text", plain(role, 20), x=_RIGHT + 8, y=y + 12, **emphasis))
    every = math.ceil(len(columns) / 10)
    for index in range(every - 1, len(columns), every):
        label, x = plain(columns[index][0].server_round, 9), _LEFT + (index + 0.5) * step
        picture.append(tag("text", label, x=x, y=bottom + 14, text_anchor="middle"))
    picture.append(tag("text", "round", x=_LEFT - 8, y=bottom + 14, text_anchor="end"))
    picture.append(_legend(bottom + 36))
    return picture


def _legend(y: int) -> Element:
    names = ("no weight", "half a share", "equal share", "double")
    entries = [*zip(names, map(_colour, _STOPS), strict=True)]
    legend = tag("g")
    for index, (name, fill) in enumerate(
        [*entries, ("set aside", _SET_ASIDE), ("absent", _ABSENT)]
    ):
        x = _LEFT + 112 * index
        legend.append(tag("rect", x=x, y=y, width=14, height=14, fill=fill, stroke="#aab2bd"))
        legend.append(tag("text", name, x=x + 20, y=y + 11))
    return legend
