"""The `knowledge` benchmark, at its quick size and on its headline cases."""

from simulations.benchmarks.__main__ import main
from simulations.benchmarks.runner import read_rows
from simulations.benchmarks.summaries import means
from simulations.benchmarks.whole_runs.knowledge import measure


def test_with_a_cap_unequal_sites_keep_up_with_fedavg(tmp_path):
    main("knowledge", quick=True, out=tmp_path)
    rows = read_rows(tmp_path / "knowledge-quick.csv")
    accuracy = means(rows, "round_3", "part", "rule")
    assert accuracy["sizes", "cap 30"] > accuracy["sizes", "FedAvg"] - 2
    assert accuracy["false count", "FedAvg"] < 20 < 80 < accuracy["false count", "cap 10"]
    (capped,) = (row for row in rows if (row["part"], row["rule"]) == ("sizes", "cap 30"))
    assert capped["honest_distrusted"] == capped["alarms"] == 0


def test_a_vouched_site_teaches_its_digits_under_attack():
    alone = measure("vouched", "local steps", "Honest only", "none", 0, 50)
    vouched = measure("vouched", "local steps", "vouched", "cancel@0.3", 0, 50)
    # The attacker is not told from the others, so it cancels a part of what the site teaches.
    assert vouched["accuracy"] > alone["accuracy"] - 4 > 82  # Without 8s and 9s, 80 is the most.
