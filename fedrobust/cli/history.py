"""The commands that read a history file."""

import csv
import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Annotated

import typer

from fedrobust.cli.mistakes import Mistake, explained, prepare_page
from fedrobust.reporting.history import History, read_quietly
from fedrobust.reporting.pages.history_page import TITLE, history_page
from fedrobust.reporting.report import VERDICTS, NodeId, NodeSummary, gravest_first
from fedrobust.reporting.roster import Roster
from fedrobust.reporting.text import counted, matching_ids, plain, quote, some

File = Annotated[Path, typer.Argument(help="What a strategy wrote to its report_path.")]
Run = Annotated[
    int | None,
    typer.Option(metavar="N", help="Which of the file's runs, from 1. By default the last."),
]

_COLUMNS = (
    "verdict",
    "evidence",
    "rounds",
    "trust",
    "distrusted",
    "rejected",
    "silent",
    "last_reason",
    "name",
    "findings",
    "gain",
    "metrics",
    "evaluation",
)
# Where a spreadsheet would see a formula begin. Some locales split cells at semicolons.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[-=+@＝＋－＠])""")


def report(
    file: File,
    output: Annotated[
        Path | None, typer.Option(help="The HTML page. By default FILE, ending in .html.")
    ] = None,
    run: Run = None,
) -> None:
    """Draw a run in a JSON Lines history as one HTML page."""
    with explained(ValueError):
        history = _read(file, run)
        output = output or _free_name(file, run)
        prepare_page(output, file)
        replaces = output.stat().st_size > 0
        output.write_text(history_page(history), encoding="utf-8")
    if replaces:
        _tell(f"replaced the earlier {output}")
    typer.echo(f"Report: {output.absolute()}")


def nodes(
    file: File,
    last: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Judge by the last N rounds alone.")
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print CSV, with more columns.")] = False,
    run: Run = None,
    node: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME|ID", help="Only this node. A short id will do. Repeatable."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Exit with 1 if a node is suspect and not excluded.")
    ] = False,
) -> None:
    """List a run's nodes with their verdicts and the evidence, suspects first."""
    with explained(ValueError):
        roster = Roster.of(_read(file, run), last)
        chosen = {_find(roster, each) for each in node} if node else roster.summaries
    summaries = gravest_first({n: each for n, each in roster.summaries.items() if n in chosen})
    if as_csv:
        writer = csv.writer(sys.stdout, lineterminator="\n")
        writer.writerow(["node", *_COLUMNS])
        for each, summary in summaries.items():
            writer.writerow(map(_inert, [each, *(getattr(summary, name) for name in _COLUMNS)]))
    elif reports := roster.reports:
        verdicts = Counter(summary.verdict for summary in summaries.values())
        typer.echo(
            f"{counted(len(summaries), 'node')} in rounds {reports[0].server_round} to "
            f"{reports[-1].server_round}: {', '.join(f'{verdicts[v]} {v}' for v in VERDICTS)}"
        )
        typer.echo("\n".join(_table(roster, summaries)))
    else:
        typer.echo("No training round has finished.")
    suspects = {each for each, summary in summaries.items() if summary.verdict == "suspect"}
    if check and suspects - roster.excluded:
        raise typer.Exit(1)


def _find(roster: Roster, typed: str) -> NodeId:
    """The one node with this name, id or short id."""
    named = {node for node, summary in roster.summaries.items() if summary.name == typed}
    found = named.union(matching_ids(typed, roster.summaries))
    if not found:
        raise Mistake(f"no node in these rounds has the name or id {quote(typed)}")
    if len(found) > 1:
        raise Mistake(f"{quote(typed)} fits several nodes: {some(sorted(map(str, found)))}")
    return found.pop()


def _read(file: Path, run: int | None) -> History:
    history = read_quietly(file, run)
    if history.runs > 1 and run is None:
        _tell(f"this is the last of {history.runs} runs in {file}; choose another with --run")
    for omission in history.omissions():
        _tell(omission)
    return history


def _tell(notice: str) -> None:
    typer.echo(f"Note: {plain(notice)}", err=True)


def _free_name(file: Path, run: int | None) -> Path:
    """A name beside `file` that is unused, or holds an earlier page from this command."""
    stem = file.stem if run is None else f"{file.stem}-run{run}"
    first = page = file.with_name(f"{stem}.html")
    for attempt in count(1):
        if not page.exists() or _is_our_page(page):
            break
        page = file.with_name(f"{stem}-history{attempt if attempt > 1 else ''}.html")
    if page != first:
        _tell(f"kept {first}, which this command did not write")
    return page


def _is_our_page(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(1000)
    return not start or (start.startswith(b"<!") and f"<title>{TITLE}</title>".encode() in start)


def _table(roster: Roster, summaries: Mapping[NodeId, NodeSummary]) -> Iterator[str]:
    width = max(map(len, ["node", *map(roster.name, summaries)]))
    yield f"{'node':<{width}}  verdict  rounds  trust  evidence"
    for node, each in summaries.items():
        remarks = [*each.findings, *["vouched"] * (node in roster.vouched)]
        remarks += ["excluded"] * (node in roster.excluded)
        yield (
            f"{roster.name(node):<{width}}  {each.verdict:<7}  {each.rounds:>6}  {each.trust:>5.2f}"
            f"  {plain(each.evidence)}" + f" [{', '.join(remarks)}]" * bool(remarks)
        )
    if roster.reports[-1].mode == "observe":
        yield 'The mode is "observe", so trust is the weight that "strict" would have given.'


def _inert(value: object) -> object:
    """A cell that a spreadsheet shows as it is."""
    if isinstance(value, dict):
        value = [f"{name}: {number:.6g}" for name, number in value.items()]
    if isinstance(value, list | tuple):
        value = ", ".join(value)
    if isinstance(value, str):
        return _FORMULA.sub(r"\1'", plain(value))
    return f"{value:.4f}" if isinstance(value, float) else value
