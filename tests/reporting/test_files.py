"""The history file is private, and one run at a time writes to it."""

import copy
import pickle
import stat
import subprocess
import sys

import pytest

from fedrobust import FedRobust, read_history
from fedrobust.reporting.history import AUDIT, HistoryWriter
from fedrobust.reporting.report import RoundReport
from tests.flower.support import LEGACY, MESSAGES, ScriptedGrid, halving, record, small_model

NODES = range(2, 6)
HOLDER = """
import sys
from fedrobust.reporting.history import HistoryWriter
writer = HistoryWriter(sys.argv[1], "other", "")
writer.write_server_evaluation(0, {})
print(flush=True)
input()
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


def run(api, strategy, rounds=2):
    api.run(strategy, small_model(), NODES, halving, rounds)
    return strategy


def test_a_new_history_is_private_even_if_it_was_moved_away_meanwhile(path):
    writer = HistoryWriter(path, "", "")
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    path.unlink()
    writer.write_round(RoundReport(1))
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_run_in_another_process_keeps_us_out_until_it_dies(path):
    made_earlier = FedRobust(report_path=path)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as other:
        other.stdout.readline()
        written = path.read_bytes()
        with pytest.raises(ValueError, match=r"report_path .* is in use by another run"):
            FedRobust(report_path=path)
        with pytest.raises(ValueError, match="in use"):
            run(MESSAGES, made_earlier)
        assert path.read_bytes() == written
        other.kill()
    run(MESSAGES, made_earlier)
    assert list(read_history(path).reports) == [1, 2]


def test_a_second_run_in_this_process_is_refused_while_the_first_goes_on(path):
    (link := path.with_name("link.jsonl")).symlink_to(path)

    def start_another(server_round, arrays):
        with pytest.raises(ValueError, match="in use"):
            run(MESSAGES, FedRobust(report_path=link))

    grid = ScriptedGrid(NODES, lambda sent: halving(sent.metadata.dst_node_id, small_model()))
    FedRobust(report_path=path).start(grid, record(small_model()), 3, evaluate_fn=start_another)
    history = read_history(path)
    assert (history.runs, list(history.reports)) == (1, [1, 2, 3])


def test_a_run_that_raises_frees_the_file(path):
    strategy = FedRobust(report_path=path)
    with pytest.raises(ZeroDivisionError):
        MESSAGES.run(strategy, small_model(), NODES, lambda *_: 1 / 0, 1)
    run(MESSAGES, FedRobust(report_path=path))


@pytest.mark.parametrize("api", [MESSAGES, LEGACY], ids=["messages", "legacy"])
def test_an_audit_a_run_its_copies_and_another_run_follow_each_other(api, path):
    audit = HistoryWriter(path, AUDIT, "")
    audit.write_audit({"sites": 4})
    first = run(api, api.ours.FedRobust(report_path=path))
    assert AUDIT in read_history(path).other
    later = [copy.deepcopy(first), pickle.loads(pickle.dumps(first)), first]
    for rounds, strategy in enumerate([*later, api.ours.FedRobust(report_path=path)], start=1):
        run(api, strategy, rounds)
    assert [len(read_history(path, number).reports) for number in range(1, 6)] == [2, 1, 2, 3, 4]


def test_own_loops_that_take_turns_never_mix_their_rounds(path):
    writers = {name: HistoryWriter(path, name, "") for name in "ab"}
    for server_round, name in [(1, "a"), (2, "b"), (3, "a")]:
        writers[name].write_round(RoundReport(server_round))
    runs = [read_history(path, number) for number in (1, 2, 3)]
    assert [(each.strategy, *each.reports) for each in runs] == [("a", 1), ("b", 2), ("a", 3)]
