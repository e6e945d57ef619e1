"""The audit in Flower: what a ClientApp and a ServerApp call."""

import csv
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
from flwr.app import ConfigRecord, Context, Error, Message, MessageType, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid
from flwr.serverapp.strategy.strategy_utils import sample_nodes

from fedrobust.auditing.protocol import Auditor
from fedrobust.auditing.site import Flags, flag
from fedrobust.auditing.table import Table, Unreadable, read_table
from fedrobust.auditing.wire import FORMS, VERSION, Form, answer
from fedrobust.estimation.aggregators import SoSB
from fedrobust.estimation.arrays import Mask
from fedrobust.flower.message.receiving import exchange
from fedrobust.flower.records import to_record
from fedrobust.flower.run import registered_names
from fedrobust.reporting.audit import UNREADABLE, Audit, audit_line
from fedrobust.reporting.files import private
from fedrobust.reporting.history import AUDIT, HistoryWriter
from fedrobust.reporting.logs import inform, warn
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import plain
from fedrobust.screening.npy import Malformed, Model, view_if_sound, view_model
from fedrobust.screening.settings import FilePath, node_names

ListPath: TypeAlias = FilePath | Callable[[Context], FilePath | None] | None

ACTION = "fedrobust_audit"
RECORD = "fedrobust.audit"  # in the messages, and in a site's `context.state`
_HEADER = f"{RECORD}.step"
_OWN_ALPHA = 0.1  # SoSB's default, for a site that cleans its rows with no server to set one


@dataclass
class _Site:
    """A ClientApp's side of the audit."""

    load_rows: Callable[[Context], Any]
    share: Form
    flagged_path: ListPath
    # `kept_rows` gets only a context, and Flower runs one ClientApp in a process.
    serving: ClassVar["_Site | None"] = None

    def __post_init__(self) -> None:
        _Site.serving = self

    def __reduce__(self) -> tuple[Any, ...]:  # a simulation may pickle the app for its workers
        return _Site, (self.load_rows, self.share, self.flagged_path)

    def serve(self, message: Message, context: Context) -> Message:
        context.state.pop(RECORD, None)  # an earlier audit's flags must not outlive this one
        try:
            header = message.content.config_records[_HEADER]
            if header["version"] != VERSION:
                raise Malformed("the server's fedrobust audits in another way: install its release")
            asked = view_if_sound(message.content.array_records[RECORD])
            table = read_table(self.load_rows(context))
            with np.errstate(all="ignore"):  # gaps are NaN, and bad cells may be infinite
                arrays, flags = answer(str(header["step"]), asked, table, self.share)
            if flags is not None:
                self.keep(flags, table, context)
            return Message(RecordDict({RECORD: to_record(arrays)}), reply_to=message)
        except (Unreadable, Malformed) as fault:
            return Message(Error(0, str(fault)), reply_to=message)
        except Exception as fault:  # Flower would send its text, which often quotes a cell
            warn(f"the audit failed at this site.\n{traceback.format_exc()}")
            name = type(fault).__name__
            reason = UNREADABLE.get(name, UNREADABLE[""].format(name))
            return Message(Error(0, reason), reply_to=message)

    def clean_alone(self, context: Context) -> None:
        try:
            table = read_table(self.load_rows(context))
        except Unreadable as fault:
            warn(f"this site's rows cannot be checked: {fault}.")
            return
        with np.errstate(all="ignore"):
            self.keep(flags := flag(table, _OWN_ALPHA), table, context)
        inform(f"this run has not audited this site. Its own check flagged {len(flags.rows)} rows.")

    def keep(self, flags: Flags, table: Table, context: Context) -> None:
        context.state[RECORD] = to_record({"kept": flags.kept})
        if path := self.flagged_path(context) if callable(self.flagged_path) else self.flagged_path:
            _write_list(Path(path), flags, table.names)


def _write_list(path: Path, flags: Flags, names: list[str]) -> None:
    """The staff's private list of flagged rows. One that is no record has no cell to blame."""
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_file():  # an earlier list may be open to others
        path.unlink()
    cells = zip(flags.rows, flags.columns, flags.values, strict=True)
    lines = [(row, names[at], value) if at >= 0 else (row, "", "") for row, at, value in cells]
    with open(path, "w", newline="", encoding="utf-8", opener=private) as file:
        csv.writer(file).writerows([("row", "column", "value"), *lines])


def serve_audit(
    app: ClientApp,
    load_rows: Callable[[Context], Any],
    *,
    share: Form = "statistics",
    flagged_path: ListPath = None,
) -> None:
    """Let a ClientApp answer `audit`.

    Parameters
    ----------
    load_rows : callable
        Given the context, returns the site's rows as an (n, d) array or a DataFrame. It is called
        once for each step, and must return the same rows in the same order.
    share : {"statistics", "sketches", "rows"}
        The most that the site sends, whatever the server asks for.
    flagged_path : path or callable, optional
        A CSV file at the site for its flagged rows, worst first: each one's position, the column
        most to blame, and its value. Only its owner can read it. A callable is given the context,
        and returns a path or None.
    """
    _check_share(share)
    if not callable(load_rows):
        raise TypeError("load_rows must be a function that takes the context and returns the rows")
    if getattr(app, "_call", None):  # Flower would refuse too, but blame a decorator
        raise ValueError("serve_audit needs a ClientApp of the message API, not one with client_fn")
    app.query(ACTION)(_Site(load_rows, share, flagged_path).serve)


def kept_rows(context: Context) -> Mask | None:
    """This site's mask of the rows to train on.

    A site that this run has not audited, because it joined late or the run was resumed, checks its
    rows by itself. None only without `serve_audit`, or if the rows are no table of numbers.
    """
    if RECORD not in context.state and _Site.serving:
        _Site.serving.clean_alone(context)
    state = context.state.array_records.get(RECORD)
    return None if state is None else state["kept"].numpy()


def audit(
    grid: Grid,
    aggregator: SoSB | None = None,
    *,
    share: Form = "statistics",
    names: Mapping[NodeId, str] | None = None,
    report_path: FilePath | None = None,
    min_available_nodes: int = 2,
    timeout: float = 3600,
) -> Audit:
    """Audit the rows of every connected node. Call it once, before training.

    Parameters
    ----------
    aggregator : SoSB, optional
        Its `epsilon` is the largest share of Byzantine sites, and its `alpha` the largest share of
        a site's rows that may be flagged. By default `SoSB()`.
    share : {"statistics", "sketches", "rows"}
        What to ask the sites for. With sketches or rows, the server runs SoS-B on them.
    names : mapping, optional
        What to call each node. By default, the names under which they were registered.
    report_path : path, optional
        A history file. A strategy that is given the same path continues the run in it.
    min_available_nodes : int
        Wait until so many nodes are connected. One that connects later checks its rows alone.
    timeout : float
        Seconds to wait for the answers in each step.

    Raises
    ------
    RuntimeError
        If the usable answers leave nothing to audit. The message says why.
    """
    aggregator = SoSB() if aggregator is None else aggregator
    if not isinstance(aggregator, SoSB):
        raise TypeError(f"aggregator must be an SoSB, such as SoSB(alpha=0.1), got {aggregator!r}")
    _check_share(share)
    given = node_names(names or None)  # A run config has no None, so "" stands for it.
    writer = HistoryWriter(report_path, AUDIT, repr(aggregator)) if report_path else None
    sample_nodes(grid, min_available_nodes, 0)  # which waits for them

    def connected() -> dict[int, str | None]:
        nodes, registered = grid.get_node_ids(), registered_names(grid)
        return {node: given.get(node) or registered.get(node) for node in nodes}

    with np.errstate(all="ignore"):  # NaN stands for what a site could not say
        found = Auditor(partial(_ask, grid, timeout), aggregator, share).run(connected)
    if writer:
        writer.write_audit(audit_line(found))
    return found


def _ask(
    grid: Grid, timeout: float, step: str, asked: Mapping[int, Model]
) -> dict[int, Model | str]:
    messages = []
    for node, arrays in asked.items():
        header = ConfigRecord({"step": step, "version": VERSION})
        content = RecordDict({_HEADER: header, RECORD: to_record(arrays)})
        messages.append(Message(content, node, f"{MessageType.QUERY}.{ACTION}"))
    received = exchange(grid, messages, timeout)
    answers = {reply.metadata.src_node_id: _read(reply) for reply in received.replies}
    return answers | dict.fromkeys(received.impostors, "it claimed another node's id")


def _read(reply: Message) -> Model | str:
    if reply.has_error():
        return f"it failed with “{plain(reply.error.reason, 300)}”"
    try:
        return view_model(reply.content.array_records.get(RECORD, {}))
    except Malformed as fault:
        return f"its answer is unreadable: {fault}"


def _check_share(share: object) -> None:
    if share not in FORMS:
        raise ValueError(f'share must be "statistics", "sketches" or "rows", got {share!r}')
