"""The README's picture: one line changed, a broken hospital named, and the model saved."""

from collections.abc import Mapping
from pathlib import Path
from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...workloads.hospitals import SITES
from ..contest import DEFAULT
from ..runner import Row

_OURS, _THEIRS, _TEXT = "#1a7f37", "#cf222e", "#24292f"


def draw(by_rule: Mapping[str, list[Row]], picture: Path) -> None:
    """The words are those of the first run, and the curves are the mean of all."""
    first = by_rule[DEFAULT][0]
    site = SITES[first["seed"] % len(SITES)]
    figure = Figure((10.4, 3.3), layout="constrained")
    words, curves = figure.subplots(1, 2)
    words.axis("off")
    _write(words, 1.0, "1. Change one line", is_title=True)
    _write(words, 0.88, "- strategy = FedAvg()", _THEIRS)
    _write(words, 0.80, "+ strategy = FedRobust()", _OURS)
    _write(words, 0.62, "2. The broken site is named", is_title=True)
    _write(words, 0.50, fill(f"{site} is {first['verdict']}: {first['evidence']}", 52))
    for rule, name, colour in ((DEFAULT, "FedRobust", _OURS), ("FedAvg", "FedAvg", _THEIRS)):
        mean = np.array([row["curve"].split() for row in by_rule[rule]], float).mean(axis=0)
        rounds = np.arange(1, len(mean) + 1)
        curves.plot(rounds, mean, color=colour, linewidth=2.5)
        label = f"{name}: {mean[-1]:.0f}%"
        curves.text(rounds[-1], mean[-5:].max() + 2, label, color=colour, ha="right", size=12)
    curves.set_title("3. The model is saved", loc="left", size=13, weight="bold", color=_TEXT)
    curves.set(ylabel="accuracy, %", ylim=(40, 90), xticks=[1, 5, 10, 15])
    curves.set_xlabel("round, with one of four hospitals not standardising its data")
    curves.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=100)


def _write(
    axes: Axes, height: float, text: str, colour: str = _TEXT, *, is_title: bool = False
) -> None:
    font = {"size": 13, "weight": "bold"} if is_title else {"size": 10.5, "family": "monospace"}
    axes.text(0, height + 0.08, text, font, color=colour, va="top", in_layout=False)
