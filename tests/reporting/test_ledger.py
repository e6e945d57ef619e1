"""Verdicts from reports, and what keeping the reports costs."""

import copy
import dataclasses
import json
import pickle
import tracemalloc

import pytest

from fedrobust import RoundReport
from fedrobust.reporting.ledger import Ledger, summarize_nodes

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
            "suspect",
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


def test_the_victim_of_copiers_is_spared_once_they_have_copied_another():
    victims = [3] + [1] * 12
    reports = [
        RoundReport(n, EQUAL, observations={"lockstep": {victim: 1.0, 4: 1.0, 5: 1.0}})
        for n, victim in enumerate(victims, start=1)
    ]
    summaries = summarize_nodes(reports)
    assert [summaries[node].verdict for node in EQUAL] == ["unusual", "ok", "ok", *["suspect"] * 2]
    assert summaries[1].evidence.startswith("seems to have been copied by 2 others")


def test_only_changes_are_announced():
    ledger = Ledger()
    changes = [ledger.add(report) for report in rounds("xxxx", **HUGE)]
    assert [[(c.node, c.before, c.verdict) for c in each] for each in changes] == [
        [],
        [],
        [(1, "ok", "suspect")],
        [],
    ]


def test_the_limit_drops_old_reports_but_not_from_the_summary():
    reports, ledger = rounds("xxx" + "." * 7, **HUGE), Ledger(2)
    for report in reports:
        ledger.add(report)
    assert ledger.reports == {9: reports[8], 10: reports[9]}
    assert ledger.summaries() == summarize_nodes(reports) and ledger.summaries()[1].rounds == 10


@pytest.mark.parametrize("limit", [0, -1, 2.5, True, "10"])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(ValueError, match="max_reports"):
        Ledger(limit)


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


def test_a_kept_report_takes_a_fifth_of_a_plain_dict():
    def weights(number):  # with fresh ids, as messages bring them
        return {2**63 + node: 1 / (node + number) for node in range(1000)}

    def size(keep):
        tracemalloc.start()
        allocated = []
        for number in range(1, 31):
            keep(number)
            allocated.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
        return allocated[-1] - allocated[19]  # by then the latest reports' cache is full

    ledger, plain = Ledger(), []
    packed = size(lambda number: ledger.add(RoundReport(number, weights(number))))
    assert packed < size(lambda number: plain.append(weights(number))) / 5
