"""Verdicts from reports, and what keeping the reports costs."""

import copy
import dataclasses
import json
import pickle
import tracemalloc

import numpy as np
import pytest

from fedrobust import Defence, RoundReport
from fedrobust.reporting.conduct import Conduct, judge, summarize_nodes

EQUAL = dict.fromkeys(range(1, 6), 0.2)
HUGE = {"observations": {"huge-step": {1: 50.0}}}


def rounds(pattern, **marked):
    """Round by round: x has the `marked` fields, . is calm, and - does not sample node 1."""
    fields = {"x": {"weights": EQUAL, **marked}, ".": {"weights": EQUAL}, "-": {"weights": {2: 1}}}
    return [RoundReport(n, **fields[mark]) for n, mark in enumerate(pattern, start=1)]


def verdicts(reports, node=1):
    """The first letter of the node's verdict after each round."""
    return "".join(
        summarize_nodes(reports[:end])[node].verdict[0] for end in range(1, len(reports) + 1)
    )


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("xxx", "oos"),
        ("xx..........", "oooooooooooo"),
        ("." * 30 + "xxx", "o" * 32 + "s"),  # a good record buys no time
        ("x---x---x", "oooooooos"),  # only its own rounds count
        ("x.x.x.x", "oooooos"),
        ("xxx.......", "oossssssoo"),
        ("xxx----------", "oosssssssssss"),  # staying away does not clear it
    ],
)
def test_recent_rounds_of_its_own_decide(pattern, expected):
    assert verdicts(rounds(pattern, **HUGE)) == expected


@pytest.mark.parametrize(
    ("fields", "verdict", "evidence"),
    [
        (HUGE, "suspect", "sent 50× the usual step in 12 of its last 12 rounds"),
        ({**HUGE, "vouched": (1,)}, "unusual", "sent 50× the usual step in 12 of its last 12"),
        ({"observations": {"large-step": {1: 5.0}}}, "unusual", "sent 5× the usual step"),
        ({"observations": {"from a later release": {1: 5.0}}}, "ok", "showed nothing unusual"),
        ({"distrusted": (1,)}, "unusual", "got under half of its share"),
        (
            {"observations": {"lockstep": {1: 1.0, 2: 1.0, 3: 1.0, 4: 2.0, 5: 2.0}}},
            "unusual",
            "moved in lockstep with 2 others",
        ),
        (
            {"weights": {2: 1.0}, "rejected": {1: "layer 'w' is not in .npy format"}},
            "suspect",
            "sent an unusable reply in 12 of its last 12 rounds (layer 'w' is not in .npy format)",
        ),
        ({"weights": {2: 1.0}, "rejected": {1: "failed with error 'OOM'"}}, "unusual", "failed or"),
        ({"weights": {2: 1.0}, "silent": (1,)}, "unusual", "failed or did not answer the last 20"),
        ({"rejected": {1: "sent a duplicate reply"}}, "ok", "showed nothing unusual"),
        (
            {"weights": {}, "rejected": dict.fromkeys(EQUAL, "holds NaN"), "skipped": "too few"},
            "unusual",
            "was set aside along with most others in 12 of its last 12 rounds (holds NaN)",
        ),
    ],
)
def test_what_each_sign_amounts_to(fields, verdict, evidence):
    summary = summarize_nodes(rounds("x" * 20, **fields))[1]
    assert summary.verdict == verdict and summary.evidence.startswith(evidence)


def test_a_cleared_node_is_known_to_have_been_suspect():
    summary = summarize_nodes(rounds("xxx" + "." * 20, **HUGE))[1]
    assert summary.verdict == "ok" and summary.evidence.endswith("was suspect until round 8")


def test_an_error_reply_does_not_replace_the_fault_in_the_evidence():
    reasons = ["holds NaN"] * 3 + ["failed with error 'sorry'"]
    reports = [RoundReport(n, {2: 1.0}, {1: why}) for n, why in enumerate(reasons, start=1)]
    summary = summarize_nodes(reports)[1]
    assert "(holds NaN)" in summary.evidence and "sorry" in summary.last_reason


def test_an_edit_of_a_report_stays():
    reports = rounds("." * 50)
    reports[0].weights[1] = 9.0
    assert [report.weights[1] for report in reports * 2] == ([9.0] + [0.2] * 49) * 2


def test_only_changes_are_announced():
    nodes = {}
    changes = [judge(nodes, report, Conduct) for report in rounds("xxxx", **HUGE)]
    assert [[(c.node, c.before, c.verdict) for c in each] for each in changes] == [
        [],
        [(1, "ok", "ok")],  # the finding
        [(1, "ok", "suspect")],
        [],
    ]


def test_the_limit_drops_old_reports_but_not_from_the_summary():
    limited, whole = Defence(max_reports=2), Defence()
    for rows in np.random.default_rng(0).standard_normal((10, 5, 3)):
        for defence in (limited, whole):
            defence.aggregate({"w": np.ones(3)}, {n: {"w": row} for n, row in enumerate(rows)})
    assert limited.reports == {9: whole.reports[9], 10: whole.reports[10]}
    assert limited.node_summary() == summarize_nodes(whole.reports.values())


@pytest.mark.parametrize("limit", [0, -1, 2.5, True, "10"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match="max_reports"):
        Defence(max_reports=limit)


def test_packed_fields_work_as_real_dicts():
    weights, observations = {2**64 - 1: 0.1 + 0.2, "phone": 0.7}, {"replay": {"phone": 1.0}}
    report = RoundReport(1, weights, observations=observations)
    assert type(report.weights) is dict and list(report.weights.items()) == list(weights.items())
    assert json.dumps(report.weights) == json.dumps(weights) and repr(weights) in repr(report)
    assert dataclasses.asdict(report)["observations"] == observations
    assert dataclasses.replace(report, failures=1).weights == weights
    assert dataclasses.replace(report, weights={1: 1.0}) != report
    assert pickle.loads(pickle.dumps(report)) == copy.deepcopy(report) == report
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.weights = {}


def test_a_kept_report_takes_a_third_of_plain_dicts():
    def weights(number):  # with fresh ids, as messages bring them
        return {2**63 + node: 1 / (node + number) for node in range(1000)}

    def size(keep):
        tracemalloc.start()
        allocated = []
        for number in range(1, 15):
            keep(number)
            allocated.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        return allocated[-1] - allocated[8]

    def play(number):
        rows = np.random.default_rng(number).standard_normal((1000, 2))
        defence.aggregate({"w": np.zeros(2)}, {2**63 + n: {"w": v} for n, v in enumerate(rows)})

    defence, plain = Defence(), []
    # A report holds two such figures for each node: its weight and its gain.
    assert size(play) < 2 * size(lambda number: plain.append(weights(number))) / 3
