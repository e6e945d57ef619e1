"""`fedrobust simulate`."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table

from fedrobust.cli.mistakes import Mistake, explained, prepare_page
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.mods import LOCAL_ATTACKS
from fedrobust.lab.attacks.poisons import POISONS
from fedrobust.lab.federation import Run
from fedrobust.lab.scenarios.comparison_page import comparison_page
from fedrobust.lab.scenarios.results import (
    Runs,
    for_each_seed,
    named_nodes,
    plan,
    results_table,
    write_csv,
)
from fedrobust.lab.scenarios.run import check_runnable, run_in_process
from fedrobust.lab.scenarios.scenario import CHOICES, Scenario, ScenarioError


def _happens(text: str, metavar: str | None = None) -> Any:
    panel = "What really happens (* sees all clients, so cannot run in a deployment)"
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel)


def _told(text: str, metavar: str | None = None) -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="What the defence is told")


def _starred(option: str, deployable: tuple[str, ...]) -> str:
    return ", ".join(name + "*" * (name not in ("none", *deployable)) for name in CHOICES[option])


_LOCAL_POISONS = tuple(name for name, poison in POISONS.items() if not poison.omniscient)
_ATTACK_HELP = f"{_starred('attack', LOCAL_ATTACKS)}, or your own module:function*."
_AGGREGATOR_HELP = (
    f"{', '.join(CHOICES['aggregator'])}, or your own module:function. Repeat it to compare "
    "several. By default: sos-a, fedavg, fedmedian, multikrum, and with --poison or another "
    "--alpha also sos-b."
)


def simulate(
    task: Annotated[str, typer.Option(help="mnist or mean.")] = Scenario.task,
    aggregator: Annotated[list[str] | None, typer.Option(help=_AGGREGATOR_HELP)] = None,
    clients: int = Scenario.clients,
    rounds: int = Scenario.rounds,
    seed: int = Scenario.seed,
    seeds: Annotated[int, typer.Option(help="Average over this many seeds, from --seed up.")] = 1,
    csv: Annotated[Path | None, typer.Option(help="A file for every round's score.")] = None,
    output: Annotated[Path, typer.Option(help="The HTML report.")] = Path("fedrobust-report.html"),
    fraction: Annotated[
        float, _happens("Share of the clients that the server samples in each round.")
    ] = Scenario.fraction,
    dropout: Annotated[
        float, _happens("Chance that a sampled honest client never answers.")
    ] = Scenario.dropout,
    attack: Annotated[str, _happens(_ATTACK_HELP)] = Scenario.attack,
    strength: Annotated[
        str, _happens("The attack's strength, such as the factor of scaling.", "NUMBER|usual")
    ] = str(Scenario.strength),
    attack_from: Annotated[
        int, _happens("The attackers are honest before this round.")
    ] = Scenario.attack_from,
    disguise: Annotated[str, _happens(_starred("disguise", ()))] = Scenario.disguise,
    adaptive: Annotated[
        bool, _happens("* Tune the attack and the poison against each aggregator, every round.")
    ] = Scenario.adaptive,
    claim: Annotated[
        int, _happens("The number of examples that each attacker claims. 0 is its true number.")
    ] = Scenario.claim,
    vote: Annotated[
        str,
        _happens(
            "How attackers vote on the model that believes the claims.",
            "honest|for*|against*|silent",
        ),
    ] = Scenario.vote,
    attackers: Annotated[float, _happens("Share of Byzantine clients.")] = Scenario.attackers,
    shifted: Annotated[
        float, _happens("Share of the other clients whose data are skewed or shifted.")
    ] = Scenario.shifted,
    dirichlet: Annotated[
        float, _happens("Their label mix on mnist. Smaller is more skewed.")
    ] = Scenario.dirichlet,
    poison: Annotated[str, _happens(_starred("poison", _LOCAL_POISONS))] = Scenario.poison,
    poisoned: Annotated[
        float, _happens("Share of the other clients that the poison reaches.")
    ] = Scenario.poisoned,
    bad_samples: Annotated[
        float, _happens("Share of such a client's batch that it replaces.")
    ] = Scenario.bad_samples,
    momentum: Annotated[float, _happens("Client momentum on mnist.")] = Scenario.momentum,
    local_steps: Annotated[
        int, _happens("Steps of SGD behind each update on mnist.")
    ] = Scenario.local_steps,
    epsilon: Annotated[str, _told("Largest share of Byzantine clients.", "SHARE|auto")] = str(
        Scenario.epsilon
    ),
    alpha: Annotated[
        str, _told("For sos-b, the largest share of bad samples in a batch.", "SHARE|auto")
    ] = str(Scenario.alpha),
    trusted: Annotated[
        int, _told("Clean samples that the server draws each round, to steer by.")
    ] = Scenario.trusted,
    backdoor_guard: Annotated[
        bool, _told("For sos-a and sos-b, also drop replies that move in a novel direction.")
    ] = Scenario.backdoor_guard,
    mode: Annotated[
        str,
        _told(
            "For sos-a and sos-b: filter and let the clients vote on large claims, only filter, "
            "drop only plain faults, or just watch.",
            "|".join(CHOICES["mode"]),
        ),
    ] = Scenario.mode,
) -> None:
    """Compare aggregators under attack, in this process and offline."""
    options = {name: value for name, value in locals().items() if name in Scenario.__annotations__}
    options |= {name: _number_or_word(options[name]) for name in ("epsilon", "alpha", "strength")}
    with explained(ScenarioError):
        scenarios = plan(options, options.pop("aggregator") or [])
        first = next(iter(scenarios.values()))
        repeats = {label: for_each_seed(each, seeds) for label, each in scenarios.items()}
        for each in scenarios.values():
            check_runnable(each)
        history = output.parent / f"{output.stem}.jsonl"
        if csv is not None:
            _prepare_csv(csv, output, history)
        prepare_page(output, history)
        console = Console(markup=False, highlight=False, emoji=False)
        console.print(first.describe(seeds))
        allowed = most_corrupt(first.peer_epsilon, first.clients)
        if first.attack != "none" and first.clients - first.honest > allowed:
            console.print(f"That is more attackers than the {allowed} that --epsilon allows.")
        runs = _run_all(repeats, history)
        output.write_text(comparison_page(first, runs), encoding="utf-8")
        if csv is not None:
            write_csv(csv, first, runs)
    header, rows = results_table(first, runs)
    table = Table(*header)
    for row in rows:
        table.add_row(*row)
    console.print(table)
    for label, repeated in runs.items():
        reports = (report for run in repeated for report in run.reports.values())
        if notes := [note for report in reports for note in report.notes]:
            console.print(f"Warnings from {label}: {len(notes)}. The last: {notes[-1]}")
    console.print(f"Report: {output.absolute()}", soft_wrap=True)
    for label, scenario in scenarios.items():
        if scenario.is_ours:
            _print_named(console, scenario, runs[label][0], seeds)


def _print_named(console: Console, scenario: Scenario, run: Run, seeds: int) -> None:
    lines = named_nodes(scenario, run)
    which = f" with seed {scenario.seed}" if seeds > 1 else ""
    console.print(
        f"\n{scenario.label} named {len(lines)} of the {scenario.clients} clients{which}."
    )
    for line in lines:
        console.print(line)


def _number_or_word(text: str) -> float | str:
    """A number, or else the word as it is, for `Scenario` to judge."""
    try:
        return float(text)
    except ValueError:
        return text


def _prepare_csv(csv: Path, *others: Path) -> None:
    if csv.resolve() in map(Path.resolve, others):
        raise Mistake(f"{csv} would overwrite the page or the history; change --csv")
    csv.parent.mkdir(parents=True, exist_ok=True)
    csv.open("a").close()


def _run_all(repeats: Mapping[str, Sequence[Scenario]], history: Path) -> Runs:
    runs = {}
    columns = ("{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True)) as progress:
        for label, scenarios in repeats.items():
            bar = progress.add_task(label, total=sum(each.rounds for each in scenarios))
            advance = partial(_advance, progress, bar)
            runs[label] = [run_in_process(each, history, advance) for each in scenarios]
    return runs


def _advance(progress: Progress, bar: TaskID, _: Run) -> None:
    progress.advance(bar)
