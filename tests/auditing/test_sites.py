"""What a site keeps: its mask, with an audit or without, and its staff's list."""

import os
import pickle
import stat

import numpy as np
import pytest
from flwr.app import Context, RecordDict
from flwr.clientapp import ClientApp

from fedrobust import audit, kept_rows, serve_audit
from fedrobust.lab.grid import InProcessGrid


def load_rows(context):
    rows = np.random.default_rng(context.node_id).normal([54, 240], [9, 50], (100, 2))
    rows[3, 0], rows[7, 1], rows[9] = 54 * 12, -9999, np.nan
    return rows


def new_context(node=9):
    return Context(1, node, {}, RecordDict(), {})


def test_a_node_that_joins_late_or_in_a_resumed_run_cleans_its_rows_once(tmp_path):
    loads = []
    path = tmp_path / "flagged.csv"
    serve_audit(ClientApp(), lambda c: loads.append(c) or load_rows(c), flagged_path=path)
    context = new_context()
    for _ in range(2):
        assert np.flatnonzero(~kept_rows(context)).tolist() == [3, 7, 9]
    assert len(loads) == 1
    assert path.read_text().splitlines() == ["row,column,value", "7,1,-9999.0", "3,0,648.0", "9,,"]


def test_so_does_one_whose_app_was_pickled_for_a_simulations_worker():
    serve_audit(app := ClientApp(), load_rows)
    pickled = pytest.importorskip("ray.cloudpickle").dumps(app)
    serve_audit(ClientApp(), lambda context: np.ones((5, 1)))
    pickle.loads(pickled)
    assert np.flatnonzero(~kept_rows(new_context())).tolist() == [3, 7, 9]


def test_rows_that_are_no_numbers_have_no_mask(caplog):
    serve_audit(ClientApp(), lambda context: np.full((20, 2), "word"))
    assert kept_rows(new_context()) is None and "no column of numbers" in caplog.text


def test_an_earlier_audits_flags_do_not_outlive_one_that_sets_the_site_aside():
    contexts, changed = {}, {}

    def load(context):
        contexts[context.node_id] = context
        return changed.get(context.node_id, load_rows(context))

    serve_audit(app := ClientApp(), load)
    grid = InProcessGrid(app, range(2, 6), {})
    audit(grid)
    assert not kept_rows(contexts[2])[3]
    changed[2] = np.random.default_rng(0).normal(size=(100, 3))
    assert list(audit(grid).rejected) == [2]
    assert kept_rows(contexts[2]).all()


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("exists", [False, True])
def test_only_its_owner_can_read_the_list(tmp_path, exists):
    path = tmp_path / "flagged.csv"
    if exists:
        path.touch()
        path.chmod(0o644)
    serve_audit(app := ClientApp(), load_rows, flagged_path=path)
    audit(InProcessGrid(app, range(2, 5), {}))
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and "-9999" in path.read_text()
