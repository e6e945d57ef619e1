"""Save each round of Flower's own `start`, and lead a later `start` back to where that one ended.

A checkpoint is a zip file: `index.json` describes the values, and `data.bin` holds their arrays.
"""

import hashlib
import json
import os
import random
import re
import shutil
import uuid
import zipfile
from collections.abc import Callable, MutableMapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp.strategy import Result
from flwr.serverapp.strategy.fedopt import FedOpt

from fedrobust.defence.state import State
from fedrobust.flower.run import Run
from fedrobust.reporting.files import replacing
from fedrobust.reporting.logs import warn
from fedrobust.reporting.text import quote

FORMAT, VERSION = "fedrobust-checkpoint", 1
_LATEST = 5  # rounds that are kept
_BEFORE_SUSPECTS = 3  # further ones: those just before the first bad rounds of suspects
_NAME = re.compile(r"round-(\d+)\.zip")
_LISTS = ("vouched", "excluded")
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set)}
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind for kind in (dict, ArrayRecord, ConfigRecord, MetricRecord)
}


class Checkpoints:
    """The checkpoints of one call of `start`. `strategies` lists the one that starts first.

    All that can be wrong with `resume` is found before anything is changed.
    """

    def __init__(
        self, folder: Path, run: Run, strategies: Sequence[object], resume: bool | int
    ) -> None:
        self._folder, self._run, self._strategies, self._resume = folder, run, strategies, resume
        flowers = (c for c in type(strategies[0]).__mro__ if c.__module__.startswith("flwr."))
        self._about: dict[str, Any] = {"base": next(flowers).__name__}
        self._resumed = 0  # the round that the run went on from
        self._watched: dict[str, _Watched] = {}
        self._changes: dict[str, dict[str, Any]] = {}
        self._lists = {name: set(getattr(run.defence, name)) for name in _LISTS}

    def begin(
        self, result: Result, train: ConfigRecord, evaluate: ConfigRecord, num_rounds: int
    ) -> int:
        """Begin a run, or restore one. Returns the last round that is over."""
        resume, self._about["initial"] = self._resume, _layout(result.arrays)
        kept = self._kept()
        if resume is False and kept:
            raise ValueError(
                f"checkpoint_dir {self._folder} holds a run up to round {kept[-1]}, which a fresh "
                "start would overwrite. Pass resume=True to go on, or choose another folder"
            )
        last = max(kept, default=0) if isinstance(resume, bool) else resume
        if last and last not in kept:
            raise ValueError(f"cannot resume: {self._folder} has rounds {kept}, but not {last}")
        if last > num_rounds:
            raise ValueError(f"cannot resume after round {last}: num_rounds is {num_rounds}")
        stored = self._load(last, kept) if last else None
        if stored is not None:
            self._restore(last, stored, result)
            self._set_aside([each for each in kept if each > last])
        self._join_history(resume)
        for position, strategy in enumerate(self._strategies):
            self._watch(f"strategy {position}", vars(strategy))
        self._watch("train config", train)
        self._watch("evaluate config", evaluate)
        return last

    def _kept(self) -> list[int]:
        return sorted(int(m[1]) for m in map(_NAME.fullmatch, os.listdir(self._folder)) if m)

    def _path(self, server_round: int) -> Path:
        return self._folder / f"round-{server_round:06}.zip"

    def _load(self, server_round: int, kept: list[int]) -> dict[str, Any]:
        path = self._path(server_round)
        try:
            with zipfile.ZipFile(path) as archive:
                index = json.loads(archive.read("index.json"))
                if is_readable := (index["format"], index["version"]) == (FORMAT, VERSION):
                    stored: dict[str, Any] = _unpack(index["values"], archive.read("data.bin"))
                    stored["state"] = State.from_plain(stored["state"])
                    if stored["round"] != server_round:
                        raise ValueError(f"it holds round {stored['round']}")
        except Exception as error:
            earlier = [each for each in kept if each < server_round]
            advice = f"; resume={earlier[-1]} goes back to an earlier one" if earlier else ""
            raise ValueError(f"checkpoint {path} is damaged ({error}){advice}") from error
        if not is_readable:
            raise ValueError(
                f"checkpoint {path} has version {quote(index['version'])}, but this release of "
                f"fedrobust reads version {VERSION}"
            )
        # The first model may have been a placeholder, which the clients' replies replaced.
        given, saved = self._about["initial"], _layout(stored["model"])
        if given not in (stored["about"]["initial"], saved):
            key = min(key for key in given | saved if given.get(key) != saved.get(key))
            raise ValueError(
                f"checkpoint {path} is of another model: layer {quote(key)} is "
                f"{saved.get(key, 'missing')} there, {given.get(key, 'missing')} in initial_arrays"
            )
        if stored["about"]["base"] != self._about["base"]:
            raise ValueError(
                f"checkpoint {path} is of another strategy: {quote(stored['about']['base'])}, "
                f"not {self._about['base']}"
            )
        return stored

    def _restore(self, server_round: int, stored: dict[str, Any], result: Result) -> None:
        defence = self._run.defence
        self._resumed = defence.last_round = server_round
        self._about, result.arrays = stored["about"], stored["model"]
        self._changes = stored["changes"]
        for name, metrics in _metrics(result).items():
            metrics.update(
                (n, each) for n, each in stored["results"][name].items() if each is not None
            )
        defence.state, defence.records = stored["state"], stored["records"]
        vars(self._run.stepper).update(stored["stepper"])
        for name, (added, removed) in stored["lists"].items():
            setattr(defence, name, self._lists[name] - removed | added)
            self._lists[name] = self._lists[name] - added | removed  # so that they stay changes
        random.setstate(stored["random"])  # with which Flower samples the nodes

    def _set_aside(self, undone: list[int]) -> None:
        """Move later rounds out of a restart's way, the last first, in case this one is killed."""
        if undone:
            folder = self._folder / f"undone-{undone[0]}-to-{undone[-1]}"
            folder.mkdir(0o700, exist_ok=True)
            if (writer := self._run.defence.writer) is not None and writer.path.exists():
                shutil.copyfile(writer.path, folder / "history.jsonl")
            for path in map(self._path, reversed(undone)):
                path.replace(folder / path.name)

    def _join_history(self, resume: bool | int) -> None:
        """The id finds the run in its history, also if it was killed before its first save."""
        path, defence = self._folder / "run-id", self._run.defence
        if not self._resumed:
            self._about["id"] = path.read_text() if resume and path.exists() else uuid.uuid4().hex
            with replacing(path) as file:
                file.write(self._about["id"].encode())
        if defence.writer is not None:
            reports = defence.writer.go_on(self._about["id"], self._resumed)
            latest = reports[-(defence.settings.max_reports or len(reports)) :]
            defence.reports.update({report.server_round: report for report in latest})

    def _watch(self, name: str, values: MutableMapping[str, Any]) -> None:
        if name not in self._watched:
            self._watched[name] = _Watched(values, self._changes.pop(name, {}))

    def save(self, server_round: int, result: Result) -> None:
        """Save a round that is over, and then drop the oldest."""
        defence, path = self._run.defence, self._path(server_round)
        for strategy in self._strategies:
            if isinstance(strategy, FedOpt):  # It takes the model anew in each round.
                strategy.current_arrays = None
        lists = {name: (getattr(defence, name), was) for name, was in self._lists.items()}
        values = {
            "round": server_round,
            "about": self._about,
            "model": result.arrays,
            "state": defence.state.to_plain(),
            "records": defence.records,
            "lists": {name: (set(now) - was, was - set(now)) for name, (now, was) in lists.items()},
            "stepper": vars(self._run.stepper),
            "changes": {name: each.changes() for name, each in self._watched.items()},
            "results": _metrics(result),
            "random": random.getstate(),
        }
        try:
            with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                with archive.open("data.bin", "w", force_zip64=True) as data:
                    index = {"format": FORMAT, "version": VERSION}
                    index["values"] = _Packer(data.write).pack(values)
                archive.writestr("index.json", json.dumps(index), zipfile.ZIP_DEFLATED)
        except OSError as error:
            problem = f"cannot write {path}: {error.strerror}. The earlier checkpoints are intact"
            raise OSError(error.errno, problem) from error
        kept = self._kept()
        nodes = defence.state.nodes.values()
        onsets = {each.first_bad for each in nodes if each.verdict == "suspect"}
        clean = [each for each in kept if each + 1 in onsets][:_BEFORE_SUSPECTS]
        for old in set(kept[:-_LATEST]).difference(clean):
            self._path(old).unlink()


def _metrics(result: Result) -> dict[str, dict[int, MetricRecord]]:
    return {
        "train": result.train_metrics_clientapp,
        "evaluate": result.evaluate_metrics_clientapp,
        "server": result.evaluate_metrics_serverapp,
    }


def _layout(arrays: ArrayRecord) -> dict[str, str]:
    return {key: f"{array.dtype} {tuple(array.shape)}" for key, array in arrays.items()}


class _Watched:
    """A strategy's attributes, or a config. What the run changes in them is its state.

    That covers Flower's optimisers and a subclass's schedule alike, and leaves the rest to the
    program that resumes.
    """

    def __init__(self, values: MutableMapping[str, Any], saved: dict[str, Any]) -> None:
        self._values, self._changed, self._lost = values, set(saved), set[str]()
        values.update(saved)
        self._first = {key: _digest(value) or id(value) for key, value in values.items()}

    def changes(self) -> dict[str, Any]:
        changes = {}
        for key, value in self._values.items():
            if callable(value) or key in self._lost:
                continue
            digest = _digest(value, skips_data=key in self._changed)
            if key not in self._changed and (digest or id(value)) == self._first.get(key):
                continue
            if digest:
                self._changed.add(key)
                changes[key] = value
            else:
                self._lost.add(key)
                warn(f"checkpoints lack the strategy's {quote(key)}, which is not plain data")
        return changes


def _digest(value: Any, skips_data: bool = False) -> bytes | None:
    """None for a value that would not come back from a checkpoint as it is."""
    digest = hashlib.sha256()
    try:
        packed = _Packer(len if skips_data else digest.update, is_exact=True).pack(value)
    except (TypeError, RecursionError):
        return None
    digest.update(json.dumps(packed).encode())
    return digest.digest()


class _Packer:
    """Turns values into JSON's. All but a scalar becomes a list that begins with its kind."""

    def __init__(self, write: Callable[[Any], object], is_exact: bool = False) -> None:
        self._write, self._is_exact, self._offset = write, is_exact, 0

    def pack(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            kind = "ndarray" if isinstance(value, np.ndarray) else "number"
            return [kind, value.dtype.str, value.shape, self.pack(value.tobytes())]
        if isinstance(value, bytes | memoryview):
            self._write(value)
            self._offset += len(value)
            return ["bytes", self._offset - len(value), self._offset]
        if isinstance(value, Array):
            return ["Array", value.dtype, value.shape, value.stype, self.pack(value.data)]
        if value is None or type(value) in (bool, int, float, str):
            return value
        for kind, base in (_SEQUENCES | _MAPPINGS).items():
            if type(value) is base or (isinstance(value, base) and not self._is_exact):
                items = [x for pair in value.items() for x in pair] if kind in _MAPPINGS else value
                return [kind, *map(self.pack, items)]
        raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _unpack(packed: Any, data: bytes) -> Any:
    if not isinstance(packed, list):
        return packed
    kind, *parts = packed
    if kind == "bytes":
        return data[parts[0] : parts[1]]
    if kind in ("ndarray", "number"):
        array = np.frombuffer(_unpack(parts[2], data), parts[0]).reshape(parts[1]).copy()
        return array if kind == "ndarray" else array[()]
    if kind == "Array":
        return Array(parts[0], tuple(parts[1]), parts[2], _unpack(parts[3], data))
    items = [_unpack(part, data) for part in parts]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](items)
    return _MAPPINGS[kind](dict(zip(items[::2], items[1::2], strict=True)))
