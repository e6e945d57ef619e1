"""A whole round on a real SuperLink and SuperNodes, beside Flower's FedAvg on the same nodes.

A round's tail runs from the end of the last node's training to the new model. It leaves out what
the nodes take to poll and to start, which no strategy can change and which varies by seconds.
"""

import json
import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from simulations.benchmarks.runner import Row
from simulations.benchmarks.summaries import markdown_table
from simulations.launch.processes import LOOPBACK, free_ports, is_listening, supervised

_APP, _ROOT = Path(__file__).with_name("_deployed"), Path(__file__).parents[3]


def jobs(quick: bool, seed: int) -> Iterator[Row]:
    for parameters in (10_000,) if quick else (10_000, 11_000_000):
        yield {"nodes": 3, "parameters": parameters, "rounds": 2 if quick else 16, "seed": seed}


def measure(nodes: int, parameters: int, rounds: int, seed: int) -> Row:
    ports = free_ports(1 + nodes)
    link = f"--superlink={LOOPBACK}:{ports[0]}"
    with supervised() as supervisor:
        for index, port in enumerate(ports):
            program = ["flower-supernode", link] if index else ["flower-superlink"]
            name = f"node-{index}" if index else "superlink"
            supervisor.start(name, [*program, "--insecure", f"--host={LOOPBACK}", f"--port={port}"])
            supervisor.wait_until(name, partial(is_listening, port))
        output = supervisor.folder / "seconds.json"
        config = f'{nodes=} {parameters=} {rounds=} {seed=} output="{output}"'
        submit = [sys.executable, "-m", "simulations.launch.control", "submit", str(_APP), link]
        supervisor.start("submit", [*submit, f"--run-config={config}"], cwd=_ROOT)
        supervisor.wait_for_success("submit", relies_on="superlink")
        seconds = json.loads(output.read_text())
    row: Row = {}
    for part, by_rule in seconds.items():
        gains = [a - b for a, b in zip(by_rule["FedAvg"], by_rule["ours"], strict=True)]
        row |= {f"{part}: {rule} s": statistics.mean(each) for rule, each in by_rule.items()}
        row[f"{part}: error of the gain"] = statistics.stdev(gains) / rounds**0.5
    return row


def present(rows: list[Row]) -> str:
    def cells(row: Row, part: str) -> list[str]:
        theirs, ours = row[f"{part}: FedAvg s"], row[f"{part}: ours s"]
        return [f"{theirs:.1f}", f"{theirs - ours:.1f} ± {row[f'{part}: error of the gain']:.1f}"]

    body = ([f"{row['parameters']:,}", *cells(row, "round"), *cells(row, "tail")] for row in rows)
    header = ["Parameters", "FedAvg's round, s", "We save, s", "Its tail, s", "We save, s"]
    return markdown_table(header, body)
