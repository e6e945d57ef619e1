from simulations.benchmarks.__main__ import main
from simulations.benchmarks.runner import read_rows


def test_memory_acts_under_attack_and_only_then(tmp_path):
    main("sampling", quick=True, out=tmp_path)
    rows = read_rows(tmp_path / "sampling-quick.csv")
    by_case = {(row["skew"], row["attack"], row["rule"]): row for row in rows}
    calm, forgetful = by_case[0.5, "none", "memory"], by_case[0.5, "none", "no memory"]
    assert calm["changed"] == 0 and calm["accuracy"] == forgetful["accuracy"]
    assert by_case[0.5, "scaling", "memory"]["changed"] > 0
