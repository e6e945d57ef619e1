"""The command line: run one benchmark, print its summary and draw its picture."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from .runner import Benchmark, collect, forget_ours

_TIMED_FOLDER = "costs"

# The module of each benchmark, by its name on the command line.
BENCHMARKS = {
    module.name.replace("_", "-"): f"{folder.name}.{module.name}"
    for folder in sorted(Path(__file__).parent.iterdir())
    for module in pkgutil.iter_modules([str(folder)])
    if not module.name.startswith("_")
}


def main(
    name: Annotated[str, typer.Argument(help=", ".join(BENCHMARKS))],
    quick: Annotated[bool, typer.Option(help="A few small cases, in seconds.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    out: Annotated[Path, typer.Option(help="Folder for the CSV and the PNG.")] = Path("reports"),
    workers: Annotated[int, typer.Option(min=1, help="Processes; timings always use one.")] = 2,
    ours: Annotated[
        bool, typer.Option(help="Measure fedrobust's rows again, and keep the peers' rows.")
    ] = False,
) -> None:
    """Run a benchmark. Results that are already in its CSV file are kept, so a run can resume."""
    if name not in BENCHMARKS:
        raise typer.BadParameter(f"{name!r} is not one of {', '.join(BENCHMARKS)}")
    try:
        module = import_module(f"{__package__}.{BENCHMARKS[name]}")
    except ModuleNotFoundError as error:
        raise typer.BadParameter(f"{name} needs {error.name}, which is not installed") from error
    benchmark = Benchmark(module.measure, timed=BENCHMARKS[name].startswith(_TIMED_FOLDER))
    out.mkdir(parents=True, exist_ok=True)
    path = out / f"{name}{'-quick' if quick else ''}.csv"
    jobs = list(module.jobs(quick, seed))
    if ours and path.exists():
        forget_ours(jobs, path)
    rows = collect(benchmark, jobs, path, 1 if quick else workers)
    print(module.present(rows, path.with_suffix(".png")))
    print(f"\nWrote {path} and {path.with_suffix('.png')}")


if __name__ == "__main__":
    typer.run(main)
