"""The short form of a node id can be typed back."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedrobust.reporting.text import label, matching_ids, short_id

FIRST, TWIN, OTHER = 12345678901234567890, 12345678000000000001, 9876543210987654321


def test_only_an_id_that_flower_drew_is_shortened():
    assert label(FIRST) == "node 12345678"
    assert label(FIRST, "Cleveland") == "node 'Cleveland'"
    chosen = [7, 2024010101, "hospital-north-12"]
    assert [short_id(node) for node in chosen] == ["7", "2024010101", "hospital-north-12"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (98765432, [OTHER]),
        ("98765432", [OTHER]),
        (OTHER, [OTHER]),
        (12345678, [FIRST, TWIN]),
        (123456789, [FIRST]),
        (9, [9]),
        (98, []),  # a small id of its own, which has not connected
        ("hospital", []),
    ],
)
def test_what_a_typed_id_means(typed, meant):
    assert matching_ids(typed, [FIRST, TWIN, OTHER, 9, "hospital-north"]) == meant


@given(st.lists(st.integers(0, 2**64 - 1), min_size=1, unique=True))
def test_a_short_id_finds_its_node(nodes):
    whole = {str(node) for node in nodes[1:]}
    assert nodes[0] in matching_ids(short_id(nodes[0]), nodes) or short_id(nodes[0]) in whole
