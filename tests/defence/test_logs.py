"""What a round says in Flower's log, and in its metrics."""

import math

import pytest

from fedrobust import Certificate, RoundReport
from fedrobust.reporting.conduct import Change
from fedrobust.reporting.logs import log_round
from fedrobust.reporting.report import headline


@pytest.mark.parametrize(
    ("ratio", "words"),
    [
        (0.57701, "the error is at most 0.578× the honest nodes' spread"),
        (0.5, "the error is at most 0.5× the honest nodes' spread"),
        (0.0, "the error is at most 0× the honest nodes' spread"),
        (math.inf, "no bound on the error is proven"),
    ],
)
def test_the_ratio_is_put_in_words_and_never_rounded_down(logged, ratio, words):
    certificate = Certificate(1, 0.1, 1.0, ratio=ratio)
    report = RoundReport(4, {7: 0.9, 8: 0.1}, distrusted=(8,), certificate=certificate)
    log_round(report)
    assert logged == [
        f"fedrobust: round 4 weighed 2 replies; {words}; low weight for node 8 (weight 0.1)"
    ]
    assert headline(report)["fedrobust/ratio"] == ratio


def test_silent_nodes_and_memory_are_mentioned(logged):
    report = RoundReport(4, {7: 1.0}, silent=(8, "a\nb"), memory=("shortened the step",))
    log_round(report)
    assert logged[1:] == [
        "fedrobust: no answer from node 8, node 'a\\nb'",
        "fedrobust: memory changed round 4: shortened the step",
    ]
    assert headline(report)["fedrobust/silent"] == 2


def test_changes_of_verdict_are_announced_without_a_flood(logged):
    changes = [Change(node, "ok", "suspect", "did harm", False) for node in range(1000)]
    changes += [
        Change(-1, "ok", "unusual", "is odd", False),
        Change(-2, "suspect", "ok", "behaves", False),
    ]
    log_round(RoundReport(4), changes)
    assert logged[1] == "fedrobust: node 0 is now suspect: it did harm"
    assert "and 987 more" in logged[6]
    assert logged[7:] == [
        "fedrobust: node -2 is now ok, no longer suspect: it behaves",
        "fedrobust: node -1 is now unusual, which is no accusation: it is odd",
    ]
