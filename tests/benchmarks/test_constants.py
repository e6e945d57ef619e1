import math
import re
from pathlib import Path

import pytest

from fedrobust.estimation import tuning
from simulations.benchmarks.__main__ import main
from simulations.benchmarks.runner import read_rows
from simulations.benchmarks.single_rounds.constants import CONSTANTS, PROBES, measure, scaled
from simulations.benchmarks.summaries import means


def test_a_change_reaches_the_estimator_and_is_undone(tmp_path, capsys):
    before = dict(vars(tuning))
    main("constants", quick=True, out=tmp_path)
    calm = means(read_rows(tmp_path / "constants-quick.csv"), "calm", "probe", "constant", "factor")
    # A shorter reach shrinks honest clients too.
    assert calm["clients", "SHRINK_BASE", 0.5] > calm["clients", "SHRINK_BASE", 2]
    assert "| `SHRINK_BASE` |" in capsys.readouterr().out
    assert vars(tuning) == before


def test_every_constant_is_read_from_the_module_where_it_is_used():
    """One that is imported by name would keep its value while the benchmark varies it."""
    package = Path(tuning.__file__).parents[1]
    source = "".join(path.read_text(encoding="utf-8") for path in package.rglob("*.py"))
    used = set(re.findall(r"\btuning\.([A-Z_]+)", source)) - {"NAME"}
    assert used == set(CONSTANTS) and "tuning import" not in source


def test_counts_stay_whole_and_ramps_move_at_both_ends():
    assert [scaled(value, 0.5) for value in (1, 8, 1.0, (1.0, 3.0))] == [1, 4, 0.5, (0.5, 1.5)]


def test_a_value_that_breaks_the_estimator_is_recorded_and_ends_no_run(monkeypatch):
    def broken(seed):
        raise ValueError("out of range")

    monkeypatch.setitem(PROBES, "clients", (broken, ("",)))
    assert math.isnan(measure("clients", "CUT_RAMP", 2.0, 0, 1)["attacked"])
    with pytest.raises(ValueError, match="out of range"):
        measure("clients", "none", 1.0, 0, 1)
