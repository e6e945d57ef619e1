"""The command line: run benchmarks, and print their tables."""

import os
import pkgutil
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Annotated

import typer

from .runner import Benchmark, Row, collect, forget_ours, is_ours, measured
from .summaries import markdown_table

_TIMED_FOLDER, _ALL = "costs", "all"

# The module of each benchmark, by its name on the command line.
BENCHMARKS = {
    module.name.replace("_", "-"): f"{folder.name}.{module.name}"
    for folder in sorted(Path(__file__).parent.iterdir())
    for module in pkgutil.iter_modules([str(folder)])
    if not module.name.startswith("_")
}


def main(
    name: Annotated[
        str, typer.Argument(help=f"{', '.join(BENCHMARKS)}; several, with commas; or all.")
    ],
    quick: Annotated[bool, typer.Option(help="A few small cases, in seconds.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    seeds: Annotated[
        int | None, typer.Option(min=1, help="Measure no more than this many seeds.")
    ] = None,
    out: Annotated[Path, typer.Option(help="Folder for the results.")] = Path("reports"),
    workers: Annotated[int, typer.Option(min=1, help="Processes; timings always use one.")] = 2,
    ours: Annotated[
        bool, typer.Option(help="Measure only fedrobust's rows, all of them anew.")
    ] = False,
    peers: Annotated[
        bool, typer.Option(help="Measure only the rows that do not depend on fedrobust.")
    ] = False,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=VALUE", help="Measure and print just these rows. Repeatable."),
    ] = None,
) -> None:
    """Run benchmarks. Results that are already in a CSV file are kept, so a run can resume."""
    if ours and peers:
        raise typer.BadParameter("--ours and --peers exclude each other; give neither for both")
    modules = {each: module_of(each) for each in (BENCHMARKS if name == _ALL else name.split(","))}
    out.mkdir(parents=True, exist_ok=True)
    for each, module in modules.items():
        jobs = _chosen(list(module.jobs(quick, seed)), only or ())
        jobs = [*filter(getattr(module, "can_run", None), jobs)]
        todo = [job for job in jobs if not (peers if is_ours(job) else ours)]
        todo = [job for job in todo if seeds is None or job.get("seed", seed) < seed + seeds]
        if not todo:
            continue
        path = out / f"{each}{'-quick' if quick else ''}.csv"
        if ours and path.exists():
            forget_ours(jobs, path)
        benchmark = Benchmark(module.measure, timed=is_timed(each))
        started = _cpu_seconds()
        rows = collect(benchmark, todo, path, 1 if quick else workers)
        print(f"\n{path}: {len(rows)} rows, after {_cpu_seconds() - started:.0f} CPU-seconds.\n")
        if only:
            print(markdown_table(list(rows[0]), (list(row.values()) for row in rows)))
        elif not (ours or peers) or len(measured(jobs, path)) == len(jobs):
            print(module.present(measured(jobs, path)), flush=True)


def is_timed(name: str) -> bool:
    return BENCHMARKS[name].startswith(_TIMED_FOLDER)


def module_of(name: str) -> ModuleType:
    if name not in BENCHMARKS:
        raise typer.BadParameter(f"{name!r} is not one of {', '.join(BENCHMARKS)}")
    try:
        return import_module(f"{__package__}.{BENCHMARKS[name]}")
    except ModuleNotFoundError as error:
        raise typer.BadParameter(f"{name} needs {error.name}, which is not installed") from error


def _chosen(jobs: list[Row], conditions: Sequence[str]) -> list[Row]:
    """The jobs that have, in each column named, one of the values named for it."""
    columns = {condition.partition("=")[0] for condition in conditions}
    chosen = [job for job in jobs if all(f"{c}={job.get(c)}" in conditions for c in columns)]
    if not chosen:
        raise typer.BadParameter(f"no row has {' and '.join(conditions)}; the first is {jobs[0]}")
    return chosen


def _cpu_seconds() -> float:
    return sum(os.times()[:4])  # with those of finished workers


if __name__ == "__main__":
    typer.run(main)
