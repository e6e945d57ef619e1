import math
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fedrobust import Certificate, Defence
from fedrobust.reporting.history import HistoryWriter, read_quietly
from fedrobust.reporting.pages import history_page as pages
from fedrobust.reporting.pages.curves import line_chart
from fedrobust.reporting.report import RoundReport
from fedrobust.reporting.truth import Truth, append_truth

HOSTILE = '"></title></svg><script>alert(1)</script><img src=x onerror=alert(2)>\u202e\x00\ud800'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def structure(self):
        return [(tag, list(attributes)) for tag, attributes in self.elements]


def history_page(path):
    return pages.history_page(read_quietly(path))


def text_of(path, reports):
    write(path, reports)
    return "\n".join(Page(history_page(path)).texts)


def write(path, reports, name="FedRobust"):
    writer = HistoryWriter(path, name, name)
    for report in reports:
        writer.write_round(report)
    return writer


def test_hostile_text_stays_text(tmp_path):
    def page_with(text, path):
        report = RoundReport(
            1, {text: 1.0}, {2: text}, skipped=text, solver=text, notes=(text,), metrics={text: 1.0}
        )
        report = replace(report, memory=(text,), silent=(f"{text}!",), excluded=(text,), mode=text)
        report = replace(
            report,
            names={2: f"{text}?"},
            node_metrics={f"loss{text}": {text: 1.0}},
            observations={"huge-step": {text: 9.0}},
            places={text: text},
        )
        write(
            path, [replace(report, server_round=n) for n in (1, 2, 3)], text
        ).write_server_evaluation(1, {text: 0.5})
        append_truth(path, Truth(text, {text: text}))
        return history_page(path)

    html = page_with(HOSTILE, tmp_path / "hostile")
    assert Page(html).structure == Page(page_with("harmless", tmp_path / "harmless")).structure
    assert any("<script>alert(1)</script>" in text for text in Page(html).texts)
    assert html.replace("\n", "").isprintable()


def test_the_page_loads_nothing(tmp_path):
    write(tmp_path / "run", [RoundReport(1, {1: 1.0}, metrics={"loss": 1.0})])
    html = history_page(tmp_path / "run")
    assert not {"src", "href"} & {name for _, names in Page(html).structure for name in names}
    assert "url(" not in html and "default-src 'none'" in html


def test_each_cell_tells_what_became_of_the_node(tmp_path):
    reports = [
        RoundReport(1, {1: 0.9, 2: 0.1}, {3: "sent NaN"}),
        RoundReport(2, {1: 1.0}, silent=(2,)),
        RoundReport(3, {1: 1.0}),
    ]
    assert [t for t in text_of(tmp_path / "run", reports).splitlines() if t[:5] == "round"] == [
        "round 1: incriminating reply",
        "round 1: under half a share",
        "round 2: failed or silent",
        "round 1: over 1.5 shares",
        "rounds 2 to 3: about an equal share",
    ]


def test_the_answer_comes_first(tmp_path):
    report = RoundReport(
        0,
        {1: 0.3, 2: 0.3, 3: 0.3, 4: 0.1},
        certificate=Certificate(3, 0.1, 1.0, ratio=0.6201),
        epsilon=0.2,
        metrics={"loss": 1.0},
        silent=(5,),
        observations={"huge-step": {4: 50.0}},
    )
    reports = [
        replace(report, server_round=n, notes=(f"{n} odd things",), memory=(f"faded node {n}",))
        for n in range(1, 13)
    ]
    text = text_of(tmp_path / "run", reports)
    in_order = [
        "1 of 5 nodes is not contributing",
        "Unusual. It failed or did not answer the last 12 times it was asked.",
        "1 contributing node needs a look",
        "Suspect (huge-step). It sent 50× the usual step in 12 of its last 12 rounds",
        "the error is at most 0.621× the honest nodes' spread",
        "4: Check ",
        "Round 12 (and 11 like it): 1 of the nodes asked did not answer",
        "Round 12 (and 11 like it): 12 odd things",
        "Round 12 (and 11 like it): faded node 12",
        "Curves",
        "Weights",
        "Every node",
    ]
    assert sorted(in_order, key=text.index) == in_order


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"observations": {"unchanged": {1: 1.0}}, "epsilon": 0.2}, "suspects are 50% of the"),
        ({"weights": {}, "skipped": "too few"}, "not updated in 3 of the last 3 rounds: too few"),
        ({"silent": (3,)}, "3 requests failed or went unanswered"),
        (
            {"suggested_epsilon": 0.3},
            "More nodes stood apart from the rest than epsilon allows in 3 of",
        ),
        ({"verified": False}, "failed the test on your trusted samples in 3 of"),
        ({"certificate": Certificate(1, 0.0, 1.0)}, "No round has a recorded bound"),
    ],
)
def test_the_runs_health(tmp_path, fields, words):
    reports = [RoundReport(n, **{"weights": {1: 0.5, 2: 0.5}, **fields}) for n in (1, 2, 3)]
    assert words in text_of(tmp_path / "run", reports)


def test_rounds_without_a_proof_are_named(tmp_path):
    ratios = {1: 0.5, 2: math.inf, 3: 0.7}
    reports = [RoundReport(n, certificate=Certificate(2, 0, 1, ratio=r)) for n, r in ratios.items()]
    words = "is proven for round 2. In the other rounds, the error is at most 0.7×"
    assert words in text_of(tmp_path / "run", reports)


@pytest.mark.parametrize(
    ("sizes", "words"),
    [
        ((2, 2), "Nothing is defended"),
        ((2, 3), "No attacker is tolerated in round 1."),
    ],
)
def test_a_round_that_tolerates_no_attacker_promises_nothing(tmp_path, sizes, words):
    defence, model = Defence(report_path=tmp_path / "run"), {"w": np.zeros(3)}
    for size in sizes:
        defence.aggregate(model, {node: {"w": np.arange(3.0) ** node} for node in range(size)})
    page = Page(history_page(tmp_path / "run"))
    assert words in "".join(page.texts) and "at most 0×" not in "".join(page.texts)
    assert ("Proven bound on the error" in page.texts) == (3 in sizes)
    assert page.texts.count(defence.reports[1].undefended) == sizes.count(2)


def test_what_is_said_of_one_node_is_not_merged_with_anothers(tmp_path):
    reports = [
        RoundReport(n, notes=(f"node '{name}' trains",), memory=(f"held back: node '{name}'",))
        for n, name in enumerate(["Lyon", "Oslo"], start=1)
    ]
    text = text_of(tmp_path / "run", reports)
    assert "Round 1: node 'Lyon' trains" in text and "Round 2: node 'Oslo' trains" in text
    assert "Round 2 (and 1 like it): held back: node 'Oslo'" in text


def test_true_roles_belong_only_to_the_run_that_they_follow(tmp_path):
    path, reports = tmp_path / "run", [RoundReport(1, {1: 1.0})]
    write(path, reports)
    append_truth(path, Truth("A simulation.", {1: "byzantine"}))
    assert "1 (byzantine)" in Page(history_page(path)).texts
    write(path, reports)
    assert "byzantine" not in history_page(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_history_copied_on_windows_gives_the_same_page(tmp_path, encoding):
    path, copy = tmp_path / "run", tmp_path / "copy"
    write(path, [RoundReport(1, {1: 1.0}, notes=("ε is too low",))])
    append_truth(path, Truth("A simulation.", {1: "byzantine"}))
    copy.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert history_page(copy) == history_page(path)


def test_a_large_run_shows_every_node_and_says_what_it_leaves_out(tmp_path):
    weights = dict.fromkeys(range(10**6, 10**6 + 300), 1 / 300)
    metrics = {f"metric {i}": 1.0 for i in range(30)}
    write(tmp_path / "run", [RoundReport(r, weights, metrics=metrics) for r in range(1, 301)])
    html = history_page(tmp_path / "run")
    assert set(map(str, weights)) <= set(Page(html).texts) and len(html) < 500_000
    assert "not drawn here: “metric 8" in html and "and 17 more" in html


@pytest.mark.parametrize("reports", [[], [RoundReport(1, skipped="nobody replied")]])
def test_a_run_that_got_nowhere_still_has_a_page(tmp_path, reports):
    write(tmp_path / "run", reports).write_server_evaluation(0, {"loss": math.nan})
    html = history_page(tmp_path / "run")
    assert "There is no finite value of loss" in html
    assert ("last evaluation gave no finite value of loss" in html) == bool(reports)
    assert ("nobody replied" if reports else "No training round") in html


@settings(derandomize=True, database=None, deadline=None)
@example({0: 5e-324})
@given(st.dictionaries(st.integers(0, 10**6), st.floats(), max_size=4))
def test_any_curve_stays_inside_the_chart(curve):
    for line in line_chart("loss", {"a": curve}).iter("polyline"):
        for x, y in (map(float, point.split(",")) for point in line.get("points").split()):
            assert 0 <= x <= 1000 and 0 <= y <= 170
