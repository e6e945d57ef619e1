"""A round logs one line, and a warning is repeated only when something has changed."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest

from fedrobust import Certificate, RoundReport
from fedrobust.reporting.conduct import Change
from fedrobust.reporting.logs import Log
from fedrobust.reporting.report import Vote
from tests.flower.support import Sent, halving

NODES = range(2, 12)
HEALTHY = RoundReport(
    4, dict.fromkeys(NODES, 0.1), certificate=Certificate(8, 0, 1, ratio=0.6), mode="vote"
)
WON = Vote(tuple(NODES[:7]), tuple(NODES[7:]), 7, "offer", (2,), 1.0)
LOST = replace(WON, needed=8, applied="proved")


@pytest.fixture
def warnings_of(logged):
    """What a run logs beside each round's own line. `fields(round)` gives what went wrong."""

    def run(rounds, fields, log=None):
        log = log or Log()
        for number in range(1, rounds + 1):
            log.training(replace(HEALTHY, server_round=number, **fields(number)))
        return [line.removeprefix("fedrobust: ") for line in logged if ": averaged " not in line]

    return run


@pytest.mark.parametrize(
    ("fields", "line"),
    [
        ({}, "10 replies, allowing for 2 attackers"),
        ({"certificate": None, "mode": "lenient"}, "10 replies"),
        ({"certificate": Certificate(10, 0, 1, ratio=0.0)}, "10 replies, allowing for no attacker"),
        (
            {"certificate": Certificate(8, 0, 1, ratio=math.inf)},
            "10 replies, allowing for 2 attackers, but with no proven bound",
        ),
        (
            {"silent": (20,), "rejected": {21: "is broken"}, "distrusted": (3,)},
            "10 of 12 replies, allowing for 2 attackers; low weight for node 3",
        ),
        (
            {"mode": "observe", "distrusted": (3,), "names": {3: "Basel"}},
            """10 replies; "strict" would give low weight to node 'Basel'""",
        ),
        (
            {"vote": WON},
            "10 replies; the nodes voted to give more weight to node 2 (7 in favour, 7 needed)",
        ),
        (
            {"vote": LOST},
            "10 replies, allowing for 2 attackers; "
            "the nodes voted not to give more weight to node 2 (7 in favour, 8 needed)",
        ),
    ],
)
def test_the_rounds_line(logged, fields, line):
    Log().training(replace(HEALTHY, **fields))
    assert logged[0] == f"fedrobust: round 4: averaged {line}"


@pytest.mark.parametrize(
    "fields",
    [
        lambda n: {"notes": (f"{n} nodes, {n / 7:.2%} of all, are {1e-6 * n:g} from 'fc.weight'",)},
        lambda n: {"memory": (f"shortened {n % 2 + 1} step{'s' * (n % 2)} of node 3",)},
        lambda n: {"memory": ("held back " + ("node 3, node 4", "node 4", "node 3")[(n - 1) % 3],)},
        lambda n: {"rejected": {20: f"failed with error: 'no memory for {n * 512} MB'"}},
        lambda n: {"silent": (20,) * (n % 5 == 1)},
        lambda n: {"mended": {"bn.running_var": n}},
        lambda n: {"undefended": "two nodes cannot outvote each other"},
    ],
)
def test_a_lasting_trouble_is_warned_of_once_whatever_its_figures(warnings_of, fields):
    assert len(warnings_of(100, fields)) == 1


def test_another_node_reason_or_layer_is_news(warnings_of):
    def fields(number):
        reason = "layer 'w' is too large" if number < 7 else "sent no arrays"
        return {
            "silent": (20, "a\nb")[: 1 + (number >= 3)],
            "rejected": {21: reason},
            "notes": (f"layer '{int(number >= 5)}' is odd",),
        }

    assert warnings_of(10, fields) == [
        "set aside node 21: layer 'w' is too large",
        "layer '0' is odd",
        "no answer from node 20",
        "no answer from node 'a\\nb'",
        "layer '1' is odd",
        "set aside node 21: sent no arrays",
    ]


def test_a_trouble_that_returns_after_long_is_news(warnings_of):
    assert len(warnings_of(60, lambda n: {"silent": (20,) * (n in (1, 2, 50, 51))})) == 2


def test_every_skipped_round_has_a_line_but_only_the_first_a_reason(warnings_of):
    assert warnings_of(3, lambda n: {"skipped": f"too few usable replies: {n} of 20"}) == [
        "round 1 kept the model: too few usable replies: 1 of 20",
        "round 2 kept the model again",
        "round 3 kept the model again",
    ]


def test_ever_new_nodes_and_texts_fill_neither_the_log_nor_the_memory(warnings_of):
    def fields(number):
        word = "".join(np.random.default_rng(number).choice(list("abcdef"), 12))
        return {
            "silent": tuple(range(100 * number, 100 * number + 30)),
            "rejected": {20 + n: f"failed with error: 'x' {word}{'y' * n} '{word}'" for n in NODES},
        }

    log = Log()
    assert 10 < len(warnings_of(500, fields, log)) < 40
    assert len(pickle.dumps(log)) < 10_000


def test_a_lasting_trouble_is_not_lost_in_a_crowd(warnings_of):
    lines = warnings_of(12, lambda n: {"silent": (100 + n, *[20] * (n >= 6))})
    assert sum("node 20" in line for line in lines) == 1


def test_new_suspects_are_announced_without_a_flood_and_unusual_nodes_are_not(logged):
    changes = [Change(node, "ok", "suspect", "did harm", False) for node in range(1000)]
    changes += [
        Change(-1, "ok", "unusual", "is odd", False),
        Change(-2, "suspect", "ok", "behaves", False),
        Change(-3, "ok", "unusual", "has stopped", True),
    ]
    Log().training(HEALTHY, changes)
    assert logged[1] == "fedrobust: node 0 is now suspect: it did harm"
    assert "and 987 more" in logged[6]
    assert logged[7:] == [
        "fedrobust: node -3 has a new finding: it has stopped",
        "fedrobust: node -2 is no longer suspect",
    ]


def test_a_healthy_run_logs_one_short_line_a_round(api, defend, logged):
    api.run(defend(), {"w": np.ones(20)}, NODES, halving, 4)
    assert [line.split(": averaged 10 replies")[0] for line in logged] == [
        f"fedrobust: round {number}" for number in range(1, 5)
    ]
    assert max(map(len, logged)) < 100


def test_a_node_that_fails_in_training_and_evaluation_is_warned_of_once_a_run(api, defend, logged):
    def answer(node, model):
        return Sent(node, error="the disk is full") if node == 2 else halving(node, model)

    strategy = defend()
    for runs in (1, 2):
        api.run(strategy, {"w": np.ones(20)}, NODES, answer, 6)
        assert sum("set aside node 2" in line for line in logged) == runs
