"""A run's reports as a versioned JSON Lines file, written as the run goes."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from fedrobust.estimation.certificate import Certificate
from fedrobust.reporting.report import Metrics, NodeId, RoundReport, node_id
from fedrobust.reporting.text import quote

FORMAT = "fedrobust-history"
VERSION = 1
_NODE_LISTS = ("distrusted", "silent", "vouched", "excluded")
_OPENING = json.dumps({"kind": "run", "format": FORMAT}).removesuffix("}").encode()


@dataclass
class History:
    """One run, read back from its file. The dictionaries are keyed by round.

    Attributes
    ----------
    strategy, aggregator : str
        What ran.
    reports : dict of RoundReport
    client_evaluations : dict
        Robust averages of the metrics that clients sent on evaluation.
    server_evaluations : dict
        The numbers that the server's `evaluate_fn` returned, from round 0.
    """

    strategy: str
    aggregator: str
    reports: dict[int, RoundReport] = field(default_factory=dict)
    client_evaluations: dict[int, Metrics] = field(default_factory=dict)
    server_evaluations: dict[int, Metrics] = field(default_factory=dict)


class HistoryWriter:
    """Appends one run to a history file. Each line is on disk when its call returns."""

    def __init__(self, path: str | os.PathLike[str], strategy: str, aggregator: str) -> None:
        self.path = Path(path).absolute()
        self._header = {
            "kind": "run",
            "format": FORMAT,
            "version": VERSION,
            "strategy": strategy,
            "aggregator": aggregator,
        }
        self._is_begun = False
        # A path that cannot be written should fail now, not after the first round.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a+b") as file:
            file.seek(0)
            if not _OPENING.startswith(file.read(len(_OPENING))):
                raise ValueError(f"report_path {self.path} exists and is not a fedrobust history")

    def restart(self) -> None:
        """Let the next record open a new run in the same file."""
        self._is_begun = False

    def write_round(self, report: RoundReport) -> None:
        """Record a training round."""
        line = {item.name: getattr(report, item.name) for item in fields(report)}
        line["certificate"] = None if report.certificate is None else asdict(report.certificate)
        # Ids take 64 bits, more than many JSON readers keep of a number.
        for name in _NODE_LISTS:
            line[name] = [str(node) for node in line[name]]
        self._append({"kind": "train", **line})

    def write_client_evaluation(
        self, server_round: int, metrics: Metrics, rejected: Mapping[NodeId, str]
    ) -> None:
        """Record a round of evaluation on the clients."""
        line = {"server_round": server_round, "metrics": metrics, "rejected": rejected}
        self._append({"kind": "evaluate", **line})

    def write_server_evaluation(self, server_round: int, metrics: Metrics) -> None:
        """Record what the server's own evaluation returned."""
        self._append({"kind": "server-evaluate", "server_round": server_round, "metrics": metrics})

    def _append(self, line: dict[str, Any]) -> None:
        lines = [line] if self._is_begun else [self._header, line]
        text = "".join(json.dumps(_plain(each), allow_nan=False) + "\n" for each in lines)
        with self.path.open("a+b") as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":  # a crash tore the last line
                    text = "\n" + text
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        self._is_begun = True


def _plain(value: Any) -> Any:
    """Strict JSON has only string keys, and null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_lines(path: str | os.PathLike[str]) -> Iterator[tuple[int, dict[str, Any]]]:
    """The lines that are whole JSON objects, with their numbers."""
    # A copy made on Windows may have gained a byte-order mark, or become UTF-16.
    with open(path, "rb") as raw:
        encoding = json.detect_encoding(raw.read(4))
    with open(path, encoding=encoding, errors="replace") as file:
        for number, text in enumerate(file, start=1):
            try:
                line = json.loads(text)
            except (ValueError, RecursionError):
                continue
            if isinstance(line, dict):
                yield number, line


def read_history(path: str | os.PathLike[str]) -> History:
    """Read the last run in a file that a strategy wrote to its `report_path`.

    Lines torn by a crash are passed over, as are kinds and fields added by later releases.

    Raises
    ------
    ValueError
        If the file holds no run, has a newer format version, or has a damaged record.
    """
    history = None
    for number, line in read_lines(path):
        if line.get("kind") == "run" and line.get("format") == FORMAT:
            if line.get("version") != VERSION:
                raise ValueError(
                    f"{path} has format version {quote(line.get('version'))}, but this "
                    f"release of fedrobust reads version {VERSION}"
                )
            history = History(str(line.get("strategy")), str(line.get("aggregator")))
        elif history is not None:
            try:
                _add(history, line)
            except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
                fault = quote(repr(error), 100)
                raise ValueError(f"line {number} of {path} is damaged: {fault}") from error
    if history is None:
        raise ValueError(f"{path} holds no fedrobust run; a strategy writes one to `report_path`")
    return history


def _add(history: History, line: dict[str, Any]) -> None:
    match line.get("kind"):
        case "train":
            history.reports[int(line["server_round"])] = _report(line)
        case "evaluate":
            history.client_evaluations[int(line["server_round"])] = _metrics(line)
        case "server-evaluate":
            history.server_evaluations[int(line["server_round"])] = _metrics(line)


def _metrics(line: dict[str, Any]) -> Metrics:
    def number(value: Any) -> float:
        return math.nan if value is None else float(value)

    return {
        key: [number(item) for item in value] if isinstance(value, list) else number(value)
        for key, value in line["metrics"].items()
    }


def _report(line: dict[str, Any]) -> RoundReport:
    """Every field is converted, so that a damaged one fails here and not in a page's drawing."""

    def optional(name: str, kind: type) -> Any:
        return None if line[name] is None else kind(line[name])

    return RoundReport(
        server_round=int(line["server_round"]),
        weights={node_id(node): float(weight) for node, weight in line["weights"].items()},
        rejected={node_id(node): str(reason) for node, reason in line["rejected"].items()},
        distrusted=tuple(map(node_id, line["distrusted"])),
        failures=int(line["failures"]),
        skipped=optional("skipped", str),
        certificate=None if line["certificate"] is None else _certificate(line["certificate"]),
        epsilon=optional("epsilon", float),
        alpha=optional("alpha", float),
        solver=optional("solver", str),
        suggested_epsilon=optional("suggested_epsilon", float),
        verified=optional("verified", bool),
        mended={key: int(count) for key, count in line["mended"].items()},
        notes=tuple(map(str, line["notes"])),
        metrics=_metrics(line),
        scales={key: float(factor) for key, factor in line.get("scales", {}).items()},
        silent=tuple(map(node_id, line.get("silent", ()))),
        memory=tuple(map(str, line.get("memory", ()))),
        observations={
            sign: {node_id(node): float(value) for node, value in values.items()}
            for sign, values in line.get("observations", {}).items()
        },
        vouched=tuple(map(node_id, line.get("vouched", ()))),
        excluded=tuple(map(node_id, line.get("excluded", ()))),
    )


def _certificate(numbers: dict[str, Any]) -> Certificate:
    names = [item.name for item in fields(Certificate) if item.name != "honest"]
    names = [name for name in names if name in numbers]  # earlier releases wrote fewer
    values = {name: math.inf if numbers[name] is None else float(numbers[name]) for name in names}
    return Certificate(int(numbers["honest"]), **values)
