"""How often an honest federation, drawn at random, names a suspect or ends with a finding."""

from collections import Counter
from collections.abc import Iterator
from logging import ERROR

from scipy import stats

from fedrobust.lab.grid import flower_log_from
from fedrobust.reporting.report import NodeId

from ..runner import Row
from ..summaries import markdown_table
from ._random_federations import Plan, RandomFederation, Tamper, draw_plan

_RUNS, _QUICK_RUNS = 600, 1
_LONG = 150  # rounds
# The first seed. Failures at lower ones have shaped the findings, and would flatter them.
UNSEEN = 4000


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    return ({"seed": UNSEEN + first_seed + run} for run in range(_QUICK_RUNS if quick else _RUNS))


@flower_log_from(ERROR)
def suspects(federation: RandomFederation, tamper: Tamper = lambda steps: {}) -> dict[NodeId, str]:
    """Train, and return the sites that were ever suspect, each with its gravest finding then."""
    accused: dict[NodeId, str] = {}
    for _ in federation.rounds(tamper):
        for site, each in federation.defence.node_summary().items():
            if each.verdict == "suspect":
                accused.setdefault(site, next(iter(each.findings), "several"))
    return accused


def outcome(plan: Plan, seed: int) -> Row:
    """The sites that were ever suspect, and those with a finding at the end, by the first one."""
    federation = RandomFederation(plan, seed)
    accused, summaries = suspects(federation), federation.defence.node_summary()
    return {
        "sites": len(summaries),
        "rounds": plan.rounds,
        "accused": " ".join(accused.values()),
        "findings": " ".join(each.findings[0] for each in summaries.values() if each.findings),
    }


def measure(seed: int) -> Row:
    return outcome(draw_plan(seed), seed)


def _line(title: str, rows: list[Row]) -> list[object]:
    named, sites = sum(bool(row["accused"]) for row in rows), sum(row["sites"] for row in rows)
    most = stats.binomtest(named, len(rows)).proportion_ci().high
    found = sum(len(row["findings"].split()) for row in rows)
    share = f"{named} ({named / len(rows):.1%}; at most {most:.1%})"
    return [title, len(rows), share, sites, f"{found} ({found / sites:.1%})"]


def present(rows: list[Row]) -> str:
    plain = [row for row in rows if draw_plan(row["seed"]).server == "plain"]
    groups = {
        f"Under {_LONG} rounds": [row for row in rows if row["rounds"] < _LONG],
        f"{_LONG} to 500 rounds": [row for row in rows if row["rounds"] >= _LONG],
        "Plain averaging": plain,
        "A server optimiser": [row for row in rows if row not in plain],
        "All": rows,
    }
    body = [_line(title, group) for title, group in groups.items() if group]
    header = ["Federations", "Runs", "Ever name a suspect", "Sites", "End with a finding"]
    table = markdown_table(header, body)

    def counted(column: str) -> str:
        counts = Counter(" ".join(row[column] for row in rows).split()).most_common()
        return ", ".join(f"`{finding}` {count}" for finding, count in counts) or "none"

    return f"{table}\n\nSuspects: {counted('accused')}. Findings: {counted('findings')}."
