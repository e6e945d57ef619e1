from simulations.benchmarks.__main__ import main
from simulations.benchmarks.runner import read_rows


def test_free_riders_are_caught_in_three_rounds_and_skewed_nodes_are_left_alone(tmp_path):
    main("verdicts", quick=True, out=tmp_path)
    rows = {row["attack"]: row for row in read_rows(tmp_path / "verdicts-quick.csv")}
    assert [row["accused"] for row in rows.values()] == [0, 0, 0]
    assert [rows["free-rider"][key] for key in ("attackers", "caught", "delays")] == [4, 4, 12]
