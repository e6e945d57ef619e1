"""What the benchmarks' tables share."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean
from typing import Any

import numpy as np

from .runner import Row


def grouped(rows: Iterable[Row], *keys: str) -> dict[Any, list[Row]]:
    """Rows by the value of one key, or by the tuple of several, in order of first appearance."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys) if len(keys) > 1 else row[keys[0]]].append(row)
    return dict(groups)


def means(rows: Iterable[Row], column: str, *keys: str) -> dict[Any, float]:
    return {key: fmean(row[column] for row in each) for key, each in grouped(rows, *keys).items()}


def markdown_table(header: Sequence[object], body: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *body]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def pivot(
    rows: list[Row], line: str, column: str, cell: Callable[[list[Row]], str]
) -> tuple[list[str], list[list[str]]]:
    """The values of `column`, and for each value of `line` that value and its cells."""
    columns, groups = list(grouped(rows, column)), grouped(rows, line, column)
    return columns, [
        [name, *(cell(groups[name, each]) if (name, each) in groups else "–" for each in columns)]
        for name in grouped(rows, line)
    ]


def skew_name(concentration: float) -> str:
    return "IID" if np.isinf(concentration) else f"Dir {concentration:g}"


def worst_by_seed(rows: list[Row]) -> dict[int, float]:
    """Each seed's accuracy under its worst attack."""
    return {s: min(row["accuracy"] for row in each) for s, each in grouped(rows, "seed").items()}


def worst_accuracy(rows: list[Row]) -> tuple[float, float]:
    """The mean of each seed's worst accuracy, and its standard error."""
    worst = [*worst_by_seed(rows).values()]
    return fmean(worst), float(np.std(worst, ddof=len(worst) > 1)) / len(worst) ** 0.5


def with_error(rows: list[Row]) -> str:
    """`worst_accuracy` as text. One seed tells nothing of the error."""
    mean, error = worst_accuracy(rows)
    return f"{mean:.1f} ± {error:.1f}" if len(grouped(rows, "seed")) > 1 else f"{mean:.1f}"
