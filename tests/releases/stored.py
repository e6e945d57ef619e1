"""Compare what is read today with what a release wrote down, as JSON, beside its stored files."""

import json
import math
from importlib import import_module
from pathlib import Path

HERE = Path(__file__).parent
SCENES = {each: import_module(f"tests.releases.{each}.scenes") for each in ("5157d37", "23b6546")}
# Of a node's summary. Its verdict and the words for it are each release's own judgement.
FACTS = ("rounds", "trust", "distrusted", "rejected", "silent", "last_reason", "name", "metrics")


def written(release, name):
    return json.loads((HERE / release / name).read_text(encoding="utf-8"))


def assert_same(read, written):
    """`written` is plain JSON, in which ids are strings and null is also NaN."""
    if isinstance(written, dict):
        is_mapping = hasattr(read, "items")
        assert not is_mapping or len(read) == len(written)
        by_name = {str(key): value for key, value in read.items()} if is_mapping else None
        for name, value in written.items():
            assert_same(by_name[name] if is_mapping else getattr(read, name), value)
    elif isinstance(written, list):
        for pair in zip(read, written, strict=True):
            assert_same(*pair)
    elif written is None:
        assert read is None or math.isnan(read)
    else:
        assert (str(read) if isinstance(written, str) else read) == written


def assert_whole(strategy, stored):
    """The reports and the nodes' records are as they were, and no suspect has been pardoned."""
    assert_same(strategy.reports, stored["reports"])
    now, then = strategy.node_summary(), stored["summaries"]
    facts = {node: {k: each[k] for k in FACTS if k in each} for node, each in then.items()}
    assert_same(now, facts)
    suspects = {node for node, each in then.items() if each["verdict"] == "suspect"}
    assert (
        suspects == {str(node) for node, each in now.items() if each.verdict == "suspect"} != set()
    )
