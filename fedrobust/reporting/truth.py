"""Who really attacked, as one extra line after a simulated run in its history file."""

import json
from dataclasses import dataclass
from pathlib import Path

from fedrobust.reporting.history import History, read_quietly
from fedrobust.reporting.report import NodeId, node_id

KIND = "simulation"
VERSION = 1


@dataclass(frozen=True)
class Truth:
    description: str
    roles: dict[NodeId, str]


def append_truth(path: Path, truth: Truth) -> None:
    line = {"kind": KIND, "version": VERSION, **vars(truth)}
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(line) + "\n")


def truth_of(history: History) -> Truth | None:
    """What the simulation noted about a run. A real run has no such line."""
    line = history.other.get(KIND, {})
    if line.get("version") != VERSION or not isinstance(line.get("roles"), dict):
        return None
    roles = {node_id(node): str(role) for node, role in line["roles"].items()}
    return Truth(str(line.get("description", "")), roles)


def read_truth(path: Path) -> Truth | None:
    """The truth about the file's last run."""
    return truth_of(read_quietly(path))
