"""Write the tables and the picture of the docs from `docs/results`.

`python -m simulations.benchmarks.page` fills what lies between `<!-- NAME -->` and `<!-- end -->`
with the first table of the benchmark NAME, and `<!-- NAME 2 -->` stands for its second. The name
`headline` stands for the README's summary. A table is made of whatever seeds are stored.
"""

import re
from collections import Counter
from functools import cache
from pathlib import Path

from .__main__ import is_timed, module_of
from .headline import headline
from .runner import Row, measured
from .whole_runs import hospitals

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "docs" / "benchmarks.md", ROOT / "README.md")
RESULTS = ROOT / "docs" / "results"
_BLOCK = re.compile(r"(<!-- (?!end )([a-z-]+)(?: (\d))? -->\n).*?(<!-- end -->)", re.DOTALL)


@cache
def _jobs(name: str) -> list[Row]:
    return list(module_of(name).jobs(False, 0))


def _rows(name: str) -> list[Row]:
    return measured(_jobs(name), RESULTS / f"{name}.csv")


def seeds_note(rows: list[Row], keys: list[str]) -> str:
    """How many seeds each case has. `keys` are the columns that make a case."""
    counts = Counter(tuple(row[key] for key in keys if key != "seed") for row in rows).values()
    least, most = min(counts), max(counts)
    return f"*Seeds for each case: {least if least == most else f'{least} to {most}'}.*"


def _table(name: str, number: int) -> str:
    if not (rows := _rows(name)):
        return "*No result is stored.*"
    parts = module_of(name).present(rows).split("\n\n")
    starts = [index for index, part in enumerate(parts) if part.startswith("|")]
    parts = parts[slice(*[*starts, None][number - 1 : number + 1])]
    if number == 1 and not is_timed(name):
        parts.append(seeds_note(rows, [*_jobs(name)[0]]))
    return "\n\n".join(parts)


def filled(text: str) -> str:
    """A page with its tables brought up to date."""

    def block(found: re.Match[str]) -> str:
        opening, name, number, closing = found.groups()
        table = headline(_rows) if name == "headline" else _table(name, int(number or 1))
        return f"{opening}{table}\n{closing}"

    return _BLOCK.sub(block, text)


def main() -> None:
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
    hospitals.picture(_rows("hospitals"), RESULTS / "hospitals.png")


if __name__ == "__main__":
    main()
