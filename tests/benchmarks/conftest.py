import pytest

from simulations.benchmarks.__main__ import main
from simulations.benchmarks.runner import read_rows


@pytest.fixture
def run(tmp_path, capsys):
    def rows(name):
        main(name, quick=True, out=tmp_path)
        assert "| --- |" in capsys.readouterr().out
        return read_rows(tmp_path / f"{name}-quick.csv")

    return rows
