import math
from html.parser import HTMLParser

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from fedrobust.reporting.history import HistoryWriter
from fedrobust.reporting.pages.curves import line_chart
from fedrobust.reporting.pages.history_page import history_page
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
        write(path, [report], text).write_server_evaluation(1, {text: 0.5})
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
    reports = [RoundReport(1, {1: 0.9, 2: 0.1}, {3: "sent NaN"}), RoundReport(2, {1: 1.0})]
    write(tmp_path / "run", reports)
    tooltips = [t for t in Page(history_page(tmp_path / "run")).texts if t.startswith("round ")]
    assert tooltips == [
        "round 1: set aside: sent NaN",
        "round 2: took no part",
        "round 1: 0.20 of an equal share",
        "round 2: took no part",
        "round 1: 1.80 of an equal share",
        "round 2: 1.00 of an equal share",
    ]


def test_true_roles_belong_only_to_the_run_that_they_follow(tmp_path):
    path, reports = tmp_path / "run", [RoundReport(1, {1: 1.0})]
    write(path, reports)
    append_truth(path, Truth("A simulation.", {1: "byzantine"}))
    assert "byzantine" in Page(history_page(path)).texts
    write(path, reports)
    assert "byzantine" not in history_page(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_history_copied_on_windows_gives_the_same_page(tmp_path, encoding):
    path, copy = tmp_path / "run", tmp_path / "copy"
    write(path, [RoundReport(1, {1: 1.0}, notes=("ε is too low",))])
    append_truth(path, Truth("A simulation.", {1: "byzantine"}))
    copy.write_text(path.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert history_page(copy) == history_page(path)


def test_a_large_run_gives_a_page_of_bounded_size(tmp_path):
    weights = dict.fromkeys(range(300), 1 / 300)
    metrics = {f"metric {i}": 1.0 for i in range(30)}
    write(tmp_path / "run", [RoundReport(r, weights, metrics=metrics) for r in range(1, 301)])
    html = history_page(tmp_path / "run")
    assert "The 100 least trusted of 300 nodes" in html and len(html) < 2_000_000


@pytest.mark.parametrize("reports", [[], [RoundReport(1, skipped="nobody replied")]])
def test_a_run_that_got_nowhere_still_has_a_page(tmp_path, reports):
    write(tmp_path / "run", reports).write_server_evaluation(0, {"loss": math.nan})
    html = history_page(tmp_path / "run")
    assert "no finite value of loss" in html
    assert ("nobody replied" if reports else "No training round") in html


@settings(derandomize=True, database=None, deadline=None)
@example({0: 5e-324})
@given(st.dictionaries(st.integers(0, 10**6), st.floats(), max_size=4))
def test_any_curve_stays_inside_the_chart(curve):
    for line in line_chart("loss", {"a": curve}).iter("polyline"):
        for x, y in (map(float, point.split(",")) for point in line.get("points").split()):
            assert 0 <= x <= 960 and 0 <= y <= 290
