"""The command line: run one benchmark, print its summary and draw its picture."""

from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from .runner import Benchmark, collect


class Name(StrEnum):
    rates = "rates"
    one_round = "one-round"
    batches = "batches"
    training = "training"
    poisoned_training = "poisoned-training"
    adaptive = "adaptive"
    changing_share = "changing-share"
    alarms = "alarms"
    speed = "speed"
    sdp = "sdp"


def main(
    name: Name,
    quick: Annotated[bool, typer.Option(help="A few small cases, in seconds.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="The first seed.")] = 0,
    out: Annotated[Path, typer.Option(help="Folder for the CSV and the PNG.")] = Path("reports"),
    workers: Annotated[int, typer.Option(min=1, help="Processes; timings always use one.")] = 2,
) -> None:
    """Run a benchmark. Results that are already in its CSV file are kept, so a run can resume."""
    module = import_module(f"{__package__}.{name.name}")
    benchmark = Benchmark(module.measure, timed=name in (Name.speed, Name.sdp))
    out.mkdir(parents=True, exist_ok=True)
    path = out / f"{name}{'-quick' if quick else ''}.csv"
    rows = collect(benchmark, list(module.jobs(quick, seed)), path, 1 if quick else workers)
    print(module.present(rows, path.with_suffix(".png")))
    print(f"\nWrote {path} and {path.with_suffix('.png')}")


if __name__ == "__main__":
    typer.run(main)
