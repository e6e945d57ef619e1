"""Run a benchmark's jobs, and keep each result in a CSV file as it arrives."""

import csv
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from rich.progress import track
from threadpoolctl import threadpool_limits

from fedrobust.lab.informed_peers import INFORMED_PEERS
from fedrobust.lab.peers import BATCH_PEERS, PEERS

Row = dict[str, Any]

HONEST_ONLY = "Honest only"  # no rule: FedAvg on just the honest clients
# The values of a "rule" column whose results no change to fedrobust can affect.
_NOT_OURS = {*PEERS, *INFORMED_PEERS, *BATCH_PEERS, HONEST_ONLY}


@dataclass(frozen=True)
class Benchmark:
    """A `timed` benchmark runs one job at a time with all threads; others use one thread a job."""

    measure: Callable[..., Row]
    timed: bool = False


def collect(benchmark: Benchmark, jobs: Sequence[Row], path: Path, workers: int) -> list[Row]:
    """The results of `jobs`. Those already in the file at `path` are not measured again."""
    rows = read_rows(path) if path.exists() else []
    if rows and not rows[0].keys() >= jobs[0].keys():
        raise ValueError(f"{path} is from an older form of this benchmark: delete it")
    done = {_identity(row, jobs) for row in rows}
    todo = [job for job in jobs if _identity(job, jobs) not in done]
    for row in track(_results(benchmark, todo, workers), path.stem, total=len(todo)):
        _append(path, [row])
    return measured(jobs, path)


def measured(jobs: Sequence[Row], path: Path) -> list[Row]:
    """The results of `jobs` that the file holds.

    A rule's rows for a seed count only once all are there, or its worst case would look too good.
    """
    found = {_identity(row, jobs): row for row in (read_rows(path) if path.exists() else ())}
    missing = {_turn(job) for job in jobs if _identity(job, jobs) not in found}
    return [found[_identity(job, jobs)] for job in jobs if _turn(job) not in missing]


def _turn(job: Row) -> tuple[object, object]:
    return job.get("rule"), job.get("seed")


def is_ours(job: Row) -> bool:
    return job.get("rule") not in _NOT_OURS


def forget_ours(jobs: Sequence[Row], path: Path) -> None:
    """Take the results of fedrobust's own jobs out of the file, so that `collect` redoes them."""
    ours = {_identity(job, jobs) for job in jobs if is_ours(job)}
    kept = [row for row in read_rows(path) if _identity(row, jobs) not in ours]
    scratch = path.with_suffix(".partial")  # An interruption must not cost the peers' rows.
    scratch.write_text("")
    _append(scratch, kept)
    scratch.replace(path)


def _identity(row: Row, jobs: Sequence[Row]) -> tuple[object, ...]:
    return tuple(row.get(key) for key in jobs[0])


def _append(path: Path, rows: Sequence[Row]) -> None:
    with path.open("a", newline="", encoding="utf-8") as file:
        for row in rows:
            writer = csv.DictWriter(file, list(row), lineterminator="\n")
            if not file.tell():
                writer.writeheader()
            writer.writerow(row)


def _results(benchmark: Benchmark, jobs: list[Row], workers: int) -> Iterator[Row]:
    run = partial(_run, benchmark.measure, None if benchmark.timed else 1)
    if workers == 1 or benchmark.timed:
        yield from map(run, jobs)
        return
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        yield from pool.map(run, jobs)


def _run(measure: Callable[..., Row], threads: int | None, job: Row) -> Row:
    with threadpool_limits(threads):
        found = measure(**job)
    return job | {k: float(f"{v:.5g}") if isinstance(v, float) else v for k, v in found.items()}


def read_rows(path: Path) -> list[Row]:
    with path.open(newline="", encoding="utf-8") as file:
        return [{key: _parse(text) for key, text in row.items()} for row in csv.DictReader(file)]


def _parse(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
