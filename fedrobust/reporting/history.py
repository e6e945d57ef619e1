"""A run's reports as a versioned JSON Lines file, written as the run goes."""

import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, fields
from itertools import pairwise
from pathlib import Path
from typing import Any, TextIO, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from fedrobust.estimation.certificate import Certificate
from fedrobust.reporting.files import locked, private, replacing
from fedrobust.reporting.report import Evaluation, Metrics, NodeId, RoundReport, Vote, node_id
from fedrobust.reporting.text import quote, some

Line: TypeAlias = dict[str, Any]

FORMAT = "fedrobust-history"
VERSION = 1
AUDIT = "audit"  # the kind of an audit's line, and the `strategy` in the header before it
_OUR_KINDS = ("layers", "train", "server-evaluate")  # those that can follow a header
_NODE_LISTS = ("distrusted", "silent", "vouched", "excluded")
_VOTERS = ("in_favour", "against", "large")
_IDENTICAL = "all replies are identical"  # until `undefended` was a field, a note began so
_BLANKS = " \t\r\n\ufeff\x1a"  # with the marks that joining files on Windows leaves
_MAX_FAULTS = 10  # that are named one by one
# In characters. A round of 100,000 nodes fits, but not the gigabytes of zeros that a crash leaves.
_LONGEST_LINE = 2**26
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
        The averages of the metrics that clients sent on evaluation, as in `RoundReport.metrics`.
    evaluations : dict of Evaluation
        The same rounds in full, with each node's own numbers or its error.
    server_evaluations : dict
        The numbers that the server's `evaluate_fn` returned, from round 0.
    run, runs : int
        Which run this is, from 1, and how many the file holds.
    damaged : list of str
        What could not be read, such as a line torn by a crash.
    other : dict
        The last line of each other kind, by kind.
    """

    strategy: str
    aggregator: str
    reports: dict[int, RoundReport] = field(default_factory=dict)
    client_evaluations: dict[int, Metrics] = field(default_factory=dict)
    server_evaluations: dict[int, Metrics] = field(default_factory=dict)
    run: int = 1
    runs: int = 1
    damaged: list[str] = field(default_factory=list)
    other: dict[str, Line] = field(default_factory=dict)
    evaluations: dict[int, Evaluation] = field(default_factory=dict)

    def in_order(self) -> list[RoundReport]:
        """The reports, by round."""
        return [self.reports[server_round] for server_round in sorted(self.reports)]

    def omissions(self) -> list[str]:
        """What the file holds, or should hold, beyond these rounds."""
        lines = list(self.damaged[:_MAX_FAULTS])
        if more := len(self.damaged) - len(lines):
            lines.append(f"{more} more lines were left out")
        gaps = [
            str(low + 1) if high == low + 2 else f"{low + 1} to {high - 1}"
            for low, high in pairwise(sorted(self.reports))
            if high > low + 1
        ]
        if gaps:
            lines.append(f"the file has no record of round {some(gaps)}")
        return lines


@dataclass
class _Hold:
    """A writer's lock on its file. Inside `running`, nobody can take it over."""

    lock: ExitStack
    is_running: bool = False


# Kept outside the writers, so that a pickle or a copy of one holds no lock.
_holds: WeakKeyDictionary["HistoryWriter", _Hold] = WeakKeyDictionary()


class HistoryWriter:
    """Appends one run to a history file. Each line is on disk when its call returns.

    A writer locks the file as it first writes. Only `running` tells it where its run ends: Flower's
    legacy server and a user's own loop just stop calling. Such a writer keeps other processes out
    for as long as it lives, and gives way to the next writer of its own process.
    """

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
        self._layers: list[str] = []
        # A path that cannot be written should fail now, not after the first round.
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with open(self.path, "a+b", opener=private) as file:
            file.seek(0)
            if not _OPENING.startswith(file.read(len(_OPENING))):
                raise ValueError(f"report_path {self.path} exists and is not a fedrobust history")
        if not self._holders():
            self._lock().close()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Span a run. Raises `ValueError` if another run is writing to the file."""
        self._hold().is_running = True
        try:
            yield
        finally:
            _holds.pop(self).lock.close()

    def _lock(self) -> ExitStack:
        lock = ExitStack()
        lock.enter_context(locked(Path(f"{self.path.resolve()}.lock"), f"report_path {self.path}"))
        return lock

    def _holders(self) -> list["HistoryWriter"]:
        return [each for each in list(_holds) if each.path.resolve() == self.path.resolve()]

    def _hold(self) -> _Hold:
        if self not in _holds:
            for earlier in self._holders():
                if not _holds[earlier].is_running:
                    _holds.pop(earlier).lock.close()
                    earlier.restart()  # Should it write again, its lines must not join our run.
            _holds[self] = _Hold(self._lock())
        return _holds[self]

    def restart(self) -> None:
        """Let the next record open a new run in the same file."""
        self._is_begun = False

    def go_on(self, run_id: str, last_round: int) -> list[RoundReport]:
        """Continue the run of this id after `last_round`, and return its reports up to there.

        Its later lines are dropped. With 0 it begins again, but only if it got no further than
        round 1. If the file has no such run, the next record opens it.
        """
        self._hold()
        self._header["id"], self._is_begun, self._layers = run_id, False, []
        texts = self.path.read_bytes().splitlines() if self.path.exists() else []
        lines = [_parsed(text) for text in texts]
        headers = [i for i, line in enumerate(lines) if line.get("format") == FORMAT]
        first = max((i for i in headers if lines[i].get("id") == run_id), default=len(lines))
        others = [i for i in headers if i > first and lines[i].get("strategy") != AUDIT]
        own = range(first + 1, min(others, default=len(lines)))
        rounds = {i: n for i in own if isinstance(n := lines[i].get("server_round"), int)}
        if first == len(lines) or (not last_round and max(rounds.values(), default=0) > 1):
            return []
        end = 1 + max((i for i in rounds if last_round >= max(rounds[i], 1)), default=first)
        kept = [i for i in own if (i < end and i not in headers) or lines[i].get("kind") == AUDIT]
        # If another run has been written since, this one is repeated after it.
        before = texts if others else texts[:first]
        with replacing(self.path.resolve()) as file:
            file.writelines(text + b"\n" for text in [*before, *(texts[i] for i in [first, *kept])])
        self._is_begun = True
        return read_quietly(self.path).in_order()

    def write_round(self, report: RoundReport) -> None:
        """Record a training round."""
        line = {item.name: getattr(report, item.name) for item in fields(report)}
        line["certificate"] = None if report.certificate is None else asdict(report.certificate)
        # Ids take 64 bits, more than many JSON readers keep of a number.
        for name in _NODE_LISTS:
            line[name] = [str(node) for node in line[name]]
        if report.vote is not None:
            voters = {name: list(map(str, getattr(report.vote, name))) for name in _VOTERS}
            line["vote"] = vars(report.vote) | voters
        # The names of a large model's layers would be most of every line, so they are written once.
        line["scales"] = list(report.scales.values())
        self._append({"kind": "train", **line}, list(report.scales))

    def write_client_evaluation(self, evaluation: Evaluation) -> None:
        """Record a round of evaluation on the clients."""
        silent = [str(node) for node in evaluation.silent]
        self._append({"kind": "evaluate", **vars(evaluation), "silent": silent})

    def write_server_evaluation(self, server_round: int, metrics: Metrics) -> None:
        """Record what the server's own evaluation returned."""
        self._append({"kind": "server-evaluate", "server_round": server_round, "metrics": metrics})

    def write_audit(self, line: Line) -> None:
        """Record an audit of the sites' rows. The next strategy to write continues its run."""
        self._append({"kind": AUDIT, **line})

    def _append(self, line: Line, layers: list[str] | None = None) -> None:
        self._hold()
        with open(self.path, "a+b", opener=private) as file:
            size = file.seek(0, os.SEEK_END)  # zero also if the file was moved away meanwhile
            lines, named = ([], self._layers) if self._is_begun and size else ([self._header], [])
            if layers and layers != named:
                lines.append({"kind": "layers", "names": layers})
            lines.append(line)
            text = "".join(json.dumps(_plain(each), allow_nan=False) + "\n" for each in lines)
            if size:
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":  # a crash tore the last line
                    text = "\n" + text
            file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        self._is_begun, self._layers = True, layers or named


def is_history(path: Path) -> bool:
    """Whether `path` is a file that begins as `HistoryWriter` begins one."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_OPENING)) == _OPENING


def _plain(value: Any) -> Any:
    """Strict JSON has only string keys, and null for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_history(path: str | os.PathLike[str], run: int | None = None) -> History:
    """Read one run from a file that a strategy wrote to its `report_path`.

    A damaged line is left out, with a warning and an entry in the result's `damaged`. Kinds of
    line and fields that a later release added are passed over.

    Parameters
    ----------
    run : int, optional
        Which of the file's runs, counted from 1. By default the last.

    Raises
    ------
    ValueError
        If the file holds no such run, or the run has a newer format version.
    """
    history = read_quietly(path, run)
    if history.damaged:
        warnings.warn(f"{path}: {some(history.damaged, 3)}", stacklevel=2)
    return history


def read_quietly(path: str | os.PathLike[str], run: int | None = None) -> History:
    """As `read_history`, for a caller that shows the damage itself."""
    history, version, runs = None, VERSION, 0
    strays: list[str] = []  # damaged lines before the first run
    for runs, header, number, line in _lines_by_run(path):
        if not runs:
            strays.append(f"line {number} is damaged and was left out")
        elif run in (None, runs):
            if history is None or history.run != runs:
                history = History("", "", run=runs, damaged=strays * (runs == 1))
            history.strategy = str(header.get("strategy", "unknown"))
            history.aggregator = str(header.get("aggregator", "unknown"))
            version = header.get("version", VERSION)
            if fault := _add(history, line):
                history.damaged.append(f"line {number} {fault}")
    if not runs:
        raise ValueError(f"{path} holds no fedrobust run: expected the JSON Lines of a report_path")
    if history is None:
        raise ValueError(f"{path} has no run {run}: its runs are numbered 1 to {runs}")
    if version not in (VERSION, str(VERSION)):  # A tool may have rewritten 1 as 1.0 or as text.
        raise ValueError(
            f"{path} has format version {quote(version)}, but this "
            f"release of fedrobust reads version {VERSION}"
        )
    history.runs = runs
    return history


def _lines_by_run(path: str | os.PathLike[str]) -> Iterator[tuple[int, Line, int, Line]]:
    """Each line with its run's number and header, and its own number.

    A run also begins where the rounds start over, since its header may be damaged, and the first
    release wrote none when a strategy was started again. An audit and the training that follows it
    are one run, with a header each.
    """
    run = 0
    header: Line = {}
    seen: set[str] = set()  # the kinds of line in this run
    for number, line in _read_lines(path):
        kind, server_round = str(line.get("kind")), line.get("server_round")
        is_first = (kind, server_round) in (("server-evaluate", 0), ("train", 1))
        if kind == "run":
            if line.get("format") == FORMAT:
                continues = seen == {"run", AUDIT} and line.get("strategy") != AUDIT
                run, header, seen = run + (not continues), line, set()
            elif not run:
                return
        elif (is_first and {kind, "train"} <= seen) or (not run and kind in _OUR_KINDS):
            run, seen = run + 1, set()
        seen.add(kind)
        yield run, header, number, line


def _read_lines(path: str | os.PathLike[str]) -> Iterator[tuple[int, Line]]:
    """The lines that are not blank, with their numbers. One that is no JSON object is empty."""
    # A copy made on Windows may have gained a byte-order mark, or become UTF-16.
    with open(path, "rb") as raw:
        encoding = json.detect_encoding(raw.read(4))
    with open(path, encoding=encoding, errors="replace") as file:
        for number, text in enumerate(_bounded_lines(file), start=1):
            if text := text.strip(_BLANKS):
                yield number, _parsed(text)


def _parsed(text: str | bytes) -> Line:
    try:
        line = json.loads(text)
    except (ValueError, RecursionError):
        return {}
    return line if isinstance(line, dict) else {}


def _bounded_lines(file: TextIO) -> Iterator[str]:
    """One that is too long is never held whole, and gives way to a line that is no JSON."""
    while text := file.readline(_LONGEST_LINE + 1):
        if len(text) > _LONGEST_LINE:
            while text and not text.endswith("\n"):
                text = file.readline(_LONGEST_LINE // 64)
            text = "too long"
        yield text


def _add(history: History, line: Line) -> str | None:
    """Add a line to `history`, or say what is wrong with it."""
    kind = line.get("kind")
    if not isinstance(kind, str):
        return "is damaged and was left out"
    try:
        if kind == "train":
            report = _report(line, history.other.get("layers", {}).get("names", []))
            is_repeat = report.server_round in history.reports
            history.reports[report.server_round] = report
            if is_repeat:
                return f"replaces an earlier record of round {report.server_round}"
        elif kind == "evaluate":
            evaluation = _evaluation(line)
            history.evaluations[evaluation.server_round] = evaluation
            history.client_evaluations[evaluation.server_round] = evaluation.metrics
        elif kind == "server-evaluate":
            history.server_evaluations[int(line["server_round"])] = _metrics(line)
        elif "weights" in line and "rejected" in line:
            return f"holds a round under the unknown kind {quote(kind)}, and was left out"
        elif kind != "run":
            history.other[kind] = line
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
        return f"is damaged and was left out ({quote(repr(error), 100)})"
    return None


def _number(value: Any) -> float:
    return math.nan if value is None else float(value)


def _metrics(line: Line) -> Metrics:
    return {
        key: [_number(item) for item in value] if isinstance(value, list) else _number(value)
        for key, value in line["metrics"].items()
    }


def _report(line: Line, layers: list[str]) -> RoundReport:
    """Every field is converted, so that a damaged one fails here and not in a page's drawing."""

    def optional(name: str, kind: type) -> Any:
        return None if line[name] is None else kind(line[name])

    were_identical = any(str(note).startswith(_IDENTICAL) for note in line["notes"])
    scales = [float(factor) for factor in line.get("scales", ())]
    if len(scales) != len(layers):  # the line that names the layers is damaged
        layers = [str(position) for position in range(len(scales))]
    return RoundReport(
        server_round=int(line["server_round"]),
        weights=_by_node(line["weights"]),
        rejected=_texts(line["rejected"]),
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
        scales=dict(zip(map(str, layers), scales, strict=True)),
        silent=tuple(map(node_id, line.get("silent", ()))),
        memory=tuple(map(str, line.get("memory", ()))),
        observations={sign: _by_node(each) for sign, each in line.get("observations", {}).items()},
        vouched=tuple(map(node_id, line.get("vouched", ()))),
        excluded=tuple(map(node_id, line.get("excluded", ()))),
        mode=str(line.get("mode", "strict")),
        names=_texts(line.get("names", {})),
        gains=_signed(line.get("gains", {})),
        node_metrics={key: _signed(each) for key, each in line.get("node_metrics", {}).items()},
        places=_texts(line.get("places", {})),
        vote=None if line.get("vote") is None else _vote(line["vote"]),
        undefended=_text(line.get("undefended", _IDENTICAL if were_identical else None)),
    )


def _vote(fields: Line) -> Vote:
    if fields["applied"] not in ("offer", "proved"):
        raise ValueError("a vote applied neither model")
    in_favour, against, large = (tuple(map(node_id, fields[name])) for name in _VOTERS)
    needed, step = int(fields["needed"]), float(fields["step"])
    return Vote(in_favour, against, needed, fields["applied"], large, step)


def _evaluation(line: Line) -> Evaluation:
    """Earlier releases wrote only the round, the averages and the rejected."""
    return Evaluation(
        server_round=int(line["server_round"]),
        metrics=_metrics(line),
        node_metrics={key: _finite(each) for key, each in line.get("node_metrics", {}).items()},
        examples=_finite(line.get("examples", {})),
        rejected=_texts(line.get("rejected", {})),
        silent=tuple(map(node_id, line.get("silent", ()))),
        unnamed_error=_text(line.get("unnamed_error")),
        skipped=_text(line.get("skipped")),
        notes=tuple(map(str, line.get("notes", ()))),
        names=_texts(line.get("names", {})),
    )


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _finite(numbers: dict[str, Any]) -> dict[NodeId, float]:
    return {node: value for node, value in _signed(numbers).items() if math.isfinite(value)}


def _texts(texts: dict[str, Any]) -> dict[NodeId, str]:
    return {node_id(node): str(text) for node, text in texts.items()}


def _signed(numbers: dict[str, Any]) -> dict[NodeId, float]:
    return dict(zip(map(node_id, numbers), map(_number, numbers.values()), strict=True))


def _by_node(numbers: dict[str, Any]) -> dict[NodeId, float]:
    values = _signed(numbers)
    if not (min(values.values(), default=0) >= 0 and math.isfinite(sum(values.values()))):
        raise ValueError("a node's number is negative or not finite")
    return values


def _certificate(numbers: dict[str, Any]) -> Certificate:
    names = [item.name for item in fields(Certificate) if item.name != "honest"]
    names = [name for name in names if name in numbers]  # earlier releases wrote fewer
    values = {name: math.inf if numbers[name] is None else float(numbers[name]) for name in names}
    return Certificate(int(numbers["honest"]), **values)
