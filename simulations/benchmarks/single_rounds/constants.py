"""Halve and double each tuned constant, and show what that does to the error."""

import math
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

from fedrobust.estimation import tuning

from ..runner import Row
from ..summaries import grouped, markdown_table, panels
from ._probes import PROBES

Value = float | tuple[float, ...]

CONSTANTS = [name for name in vars(tuning) if name.isupper()]
_UNCHANGED = "none"
_FACTORS = (0.5, 2.0)
_QUICK = ("SHRINK_BASE", "JOINT_MOVE")
_ALL_CASES = 100


def probe_of(constant: str) -> str:
    return next(name for name, (_, starts) in PROBES.items() if constant.startswith(starts))


def scaled(value: Value, factor: float) -> Value:
    """A count stays a whole number of at least 1, and both ends of a ramp move."""
    if isinstance(value, tuple):
        return tuple(factor * end for end in value)
    return max(round(factor * value), 1) if isinstance(value, int) else factor * value


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    constants = _QUICK if quick else CONSTANTS
    size = {"seed": first_seed, "cases": 1 if quick else _ALL_CASES}
    for probe in dict.fromkeys(map(probe_of, constants)):
        yield {"probe": probe, "constant": _UNCHANGED, "factor": 1.0} | size
    for constant, factor in product(constants, _FACTORS):
        yield {"probe": probe_of(constant), "constant": constant, "factor": factor} | size


def measure(probe: str, constant: str, factor: float, seed: int, cases: int) -> Row:
    changes = {} if constant == _UNCHANGED else {constant: scaled(vars(tuning)[constant], factor)}
    with patch.dict(vars(tuning), changes):
        try:
            attacked, calm = zip(*islice(PROBES[probe][0](seed), cases), strict=True)
        except ValueError:
            if not changes:
                raise
            # The value makes no sense, such as a share above 1.
            return {"attacked": math.nan, "calm": math.nan}
    return {"attacked": geometric_mean(attacked), "calm": geometric_mean(calm)}


def present(rows: list[Row], picture: Path) -> str:
    by_constant = grouped(rows, "constant")
    usual = {row["probe"]: row for row in by_constant.pop(_UNCHANGED)}

    def changes(constant: str, column: str) -> list[float]:
        """In percent, when halved and when doubled."""
        each = by_constant[constant]
        return [100 * (row[column] / usual[row["probe"]][column] - 1) for row in each]

    with panels(picture, 2, 2, (5, 1 + 0.16 * len(by_constant))) as all_axes:
        for axes, column in zip(all_axes, ("attacked", "calm"), strict=True):
            halved, doubled = zip(*(changes(name, column) for name in by_constant), strict=True)
            axes.plot(halved, [*by_constant], "<", label="halved")
            axes.plot(doubled, [*by_constant], ">", label="doubled")
            axes.set_xscale("symlog", linthresh=10)
            axes.set(xlabel=f"change in the {column} error, %", ylim=(len(by_constant), -1))
            axes.tick_params(labelsize=7)
            axes.grid(alpha=0.3)
        all_axes[0].legend()
    return markdown_table(
        ["Constant", "Value", "Probe", "Attacked, ÷2", "×2", "Calm, ÷2", "×2"],
        (
            [f"`{name}`", vars(tuning)[name], probe_of(name)]
            + [_percent(x) for x in changes(name, "attacked") + changes(name, "calm")]
            for name in by_constant
        ),
    )


def _percent(change: float) -> str:
    if math.isnan(change):
        return "fails"
    return f"{change:+.0f}" if abs(change) > 0.5 else "0" if change else "="
