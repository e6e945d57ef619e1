"""Who really attacked, as one extra line after a simulated run in its history file."""

import json
from dataclasses import dataclass
from pathlib import Path

from fedrobust.reporting.history import read_lines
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


def read_truth(path: Path) -> Truth | None:
    """The truth about the file's last run. A real run has none."""
    truth = None
    for _, line in read_lines(path):
        match line:
            case {"kind": "run"}:
                truth = None
            case {"kind": kind, "version": version, "roles": dict(roles)}:
                if (kind, version) == (KIND, VERSION):
                    named = {node_id(node): str(role) for node, role in roles.items()}
                    truth = Truth(str(line.get("description", "")), named)
    return truth
