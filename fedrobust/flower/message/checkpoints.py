"""Save each round to a folder, and lead a later `start` back to where that one ended.

A checkpoint is a zip file: `index.json` describes the values, and `data.bin` holds their arrays.
The rounds' metrics would make each one larger than the last, so they are appended to one file.
"""

import io
import json
import os
import random
import re
import uuid
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord
from flwr.serverapp.strategy import Result
from flwr.serverapp.strategy.fedopt import FedOpt

from fedrobust.defence.state import State
from fedrobust.flower.message.storing import Packer, unpack
from fedrobust.flower.message.watching import Watch
from fedrobust.flower.run import Run
from fedrobust.reporting.files import private, replacing
from fedrobust.reporting.logs import inform, warn
from fedrobust.reporting.text import quote, some

FORMAT, VERSION = "fedrobust-checkpoint", 2
# With 12, going back within a run of 500 rounds undoes at most three times the rounds that it must.
_KEPT = 12
_LATEST = 5  # of those, the last rounds, in case the newest files are damaged
_BEFORE_ATTACKS = 3  # of those, the last clean rounds of nodes under suspicion
_NAME = re.compile(r"round-(\d+)\.zip")
_METRICS = "metrics.jsonl"


class Checkpoints:
    """The checkpoints of one call of `start`. `strategies` lists the one that starts first.

    All that can be wrong with `resume` is found before any file is changed.
    """

    def __init__(
        self, folder: Path, run: Run, strategies: Sequence[object], resume: bool | int
    ) -> None:
        self._folder, self._run, self._strategies, self._resume = folder, run, strategies, resume
        self._back_to = None if isinstance(resume, bool) else int(resume)
        self._given = {name: set(getattr(run.defence, name)) for name in ("vouched", "excluded")}
        self._unfiled = 0  # the first round whose metrics are not yet in their file

    def begin(
        self, result: Result, train: ConfigRecord, evaluate: ConfigRecord, num_rounds: int
    ) -> int:
        """Begin a run, or restore one. Returns the last round that is over."""
        defence, kept = self._run.defence, self._kept()
        flowers = (c for c in type(self._strategies[0]).__mro__ if c.__module__.startswith("flwr."))
        base, layout = next(flowers).__name__, _layout(result.arrays)
        self._about: dict[str, Any] = {"base": base, "initial": layout}
        watched: dict[str, Any] = {f"strategy {n}": vars(s) for n, s in enumerate(self._strategies)}
        watched |= {"train config": train, "evaluate config": evaluate}
        self._watch = Watch(watched, ignored=[self._run, defence, *self._strategies])

        last, id_file = self._round_to_resume(kept, num_rounds), self._folder / "run-id"
        stored = self._load(last, result.arrays) if last else None
        self._run.restart()
        if stored is not None:
            self._restore(last, stored, result)
            self._set_aside([each for each in kept if each > last])
            inform(f"resuming after round {last}")
        else:  # The id finds the run in its history, also if it was killed before its first save.
            is_known = self._resume and id_file.exists()
            self._about["id"] = id_file.read_text() if is_known else uuid.uuid4().hex
            with replacing(id_file) as file:
                file.write(self._about["id"].encode())
        if defence.writer is not None:
            reports = defence.writer.go_on(self._about["id"], last)
            latest = reports[-(defence.settings.max_reports or len(reports)) :]
            defence.reports.update({report.server_round: report for report in latest})
        defence.saved_rounds = self._kept()
        return last

    def _kept(self) -> list[int]:
        return sorted(int(m[1]) for m in map(_NAME.fullmatch, os.listdir(self._folder)) if m)

    def _path(self, server_round: int) -> Path:
        return self._folder / f"round-{server_round:06}.zip"

    def _round_to_resume(self, kept: list[int], num_rounds: int) -> int:
        if self._resume is False and kept:
            raise ValueError(
                f"checkpoint_dir {self._folder} holds a run up to round {kept[-1]}, which a fresh "
                "start would overwrite. Pass resume=True to go on, or choose another folder"
            )
        last = max(kept, default=0)
        if self._back_to is not None and not self._has_gone_back(kept):
            last = self._back_to
        if last and last not in kept:
            raise ValueError(f"cannot resume: {self._folder} has rounds {kept}, but not {last}")
        if last > num_rounds:
            raise ValueError(f"cannot resume after round {last}: num_rounds is {num_rounds}")
        return last

    def _has_gone_back(self, kept: list[int]) -> bool:
        """Whether this program is only restarting. One that excludes a further node is not."""
        for path in map(self._path, reversed(kept)):
            with suppress(zipfile.BadZipFile, KeyError, ValueError), zipfile.ZipFile(path) as file:
                back_to, excluded = json.loads(file.read("index.json")).get("went back", (0, ()))
                if back_to != self._back_to or set(map(str, self._given["excluded"])) - {*excluded}:
                    return False
                inform(f"this run has gone back to round {back_to} once, and does not do so again")
                return True
        return False

    def _load(self, server_round: int, initial: ArrayRecord) -> dict[str, Any]:
        path = self._path(server_round)
        try:
            with zipfile.ZipFile(path) as archive:
                index = json.loads(archive.read("index.json"))
                if is_readable := index["format"] == FORMAT and index["version"] in (1, VERSION):
                    data = archive.read("data.bin")
                    stored: dict[str, Any] = unpack(index["values"], data, {})
                    stored["state"] = State.from_plain(stored["state"])
                    if stored["round"] != server_round:
                        raise ValueError(f"it holds round {stored['round']}")
        except Exception as error:
            earlier = [each for each in self._kept() if each < server_round]
            advice = f"; resume={earlier[-1]} goes back to an earlier one" if earlier else ""
            raise ValueError(f"checkpoint {path} is damaged ({error}){advice}") from error
        if not is_readable:
            raise ValueError(
                f"checkpoint {path} has version {quote(index['version'])}, but this release of "
                f"fedrobust reads up to version {VERSION}"
            )
        # The first model may have been a placeholder, which the clients' replies replaced.
        given, saved = _layout(initial), _layout(stored["model"])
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
        if index["version"] == 1:  # It holds all metrics itself, and knows of no deleted keys.
            changes = stored["changes"].items()
            stored["changes"] = {(n, k): v for n, each in changes for k, v in each.items()}, set()
        else:  # only now, since this writes into the program's objects
            stored["changes"] = unpack(index["changes"], data, self._watch.objects)
            stored["results"], self._unfiled = self._filed_metrics(server_round), server_round + 1
        return stored

    def _restore(self, server_round: int, stored: dict[str, Any], result: Result) -> None:
        defence = self._run.defence
        self._watch.restore(*stored["changes"])
        self._about, result.arrays = stored["about"], stored["model"]
        for name, by_round in _metrics(result).items():
            by_round.update(each for each in stored["results"][name].items() if each[1] is not None)
        defence.state, defence.records = stored["state"], stored["records"]
        defence.last_round = server_round
        vars(self._run.stepper).update(stored["stepper"])
        for name, (added, removed) in stored["lists"].items():
            given = self._given[name]
            if name == "excluded":  # The run's re-admissions yield to the operator's later word.
                removed = set() if server_round == self._back_to else removed & given
            setattr(defence, name, given - removed | added)
            # A strategy that is started again has the changes in its lists. They must stay changes.
            self._given[name] = given - added | removed
        random.setstate(stored["random"])  # with which Flower samples the nodes

    def _set_aside(self, undone: list[int]) -> None:
        """Move later rounds to a new folder, the last first, in case this process is killed."""
        if not undone:
            return
        name, writer = f"undone-{undone[0]}-to-{undone[-1]}", self._run.defence.writer
        choices = (self._folder / (name + f"-{n}" * (n > 1)) for n in count(1))
        folder = next(each for each in choices if not each.exists())
        folder.mkdir(0o700)
        sources = {_METRICS: self._folder / _METRICS, "history.jsonl": writer and writer.path}
        for copy, source in sources.items():
            if source and source.exists():
                with replacing(folder / copy) as file:
                    file.write(source.read_bytes())
        for path in map(self._path, reversed(undone)):
            path.replace(folder / path.name)
        inform(f"moved the undone rounds, and the history with them, to {folder}")

    def save(self, server_round: int, result: Result) -> None:
        """Save a round that is over, and thin out the earlier ones."""
        defence, path = self._run.defence, self._path(server_round)
        for strategy in self._strategies:
            if isinstance(strategy, FedOpt):  # It takes the model anew in each round.
                strategy.current_arrays = None
        lists = {name: (set(getattr(defence, name)), was) for name, was in self._given.items()}
        values = {
            "round": server_round,
            "about": self._about,
            "model": result.arrays,
            "state": defence.state.to_plain(),
            "records": defence.records,
            "lists": {name: (now - was, was - now) for name, (now, was) in lists.items()},
            "stepper": vars(self._run.stepper),
            "random": random.getstate(),
        }
        changes, excluded = self._watch.changes(), sorted(map(str, set.union(*lists["excluded"])))
        index = {"format": FORMAT, "version": VERSION, "went back": (self._back_to, excluded)}
        try:
            self._file_metrics(server_round, result)
            with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
                with archive.open("data.bin", "w", force_zip64=True) as data:
                    packer = Packer(data.write)
                    index["values"] = packer.pack(values)
                    index["changes"] = packer.pack(changes, self._watch.places)
                archive.writestr("index.json", json.dumps(index), zipfile.ZIP_DEFLATED)
        except OSError as error:
            problem = f"cannot write {path}: {error.strerror}. The earlier checkpoints are intact"
            raise OSError(error.errno, problem) from error
        nodes, kept = defence.state.nodes.values(), self._kept()
        attacks = sorted((n.verdict != "suspect", n.first_bad) for n in nodes if n.first_bad)
        defence.saved_rounds = thinned(kept, [first_bad for _, first_bad in attacks])
        for old in set(kept).difference(defence.saved_rounds):
            self._path(old).unlink()

    def _file_metrics(self, last: int, result: Result) -> None:
        """One line a round. Of a round that was run again, the later line counts."""
        with open(self._folder / _METRICS, "ab", opener=private) as file:
            for number in range(self._unfiled, last + 1):
                data = io.BytesIO()
                metrics = {name: each.get(number) for name, each in _metrics(result).items()}
                line = [number, Packer(data.write, repr).pack(metrics), data.getvalue().hex()]
                file.write(b"\n" + json.dumps(line).encode())  # A crash may have torn the last.
            file.flush()
            os.fsync(file.fileno())
        self._unfiled = last + 1

    def _filed_metrics(self, last: int) -> dict[str, dict[int, Any]]:
        path, lines = self._folder / _METRICS, {}
        for text in path.read_bytes().splitlines() if path.exists() else ():
            with suppress(ValueError, KeyError, TypeError):
                number, packed, data = json.loads(text)
                lines[number] = unpack(packed, bytes.fromhex(data), {})
        if lost := [str(number) for number in range(1, last + 1) if number not in lines]:
            warn(f"{path} lacks round {some(lost)}, so the Result will lack those metrics")
        rounds = sorted(lines.keys() & range(last + 1))
        return {name: {n: lines[n].get(name) for n in rounds} for name in _metrics(Result())}


def thinned(rounds: Sequence[int], first_bad: Sequence[int]) -> list[int]:
    """Which rounds to keep: the first, the latest, and gaps between that grow with their age.

    So whenever an attack comes to light, a round not long before it is there. `first_bad` has the
    rounds at which known attacks began, the gravest first.
    """
    kept = list(rounds)
    clean = (max((each for each in kept if each < first), default=0) for first in first_bad)
    pinned = [*dict.fromkeys(filter(None, clean))][:_BEFORE_ATTACKS]
    while len(kept) > _KEPT:
        triples = zip(kept, kept[1:-_LATEST], kept[2:], strict=False)
        gaps = {n: (late - early) / (kept[-1] - late + 1) for early, n, late in triples}
        kept.remove(min(gaps, key=lambda n: (n in pinned, gaps[n])))
    return kept


def _metrics(result: Result) -> dict[str, dict[int, MetricRecord]]:
    return {
        "train": result.train_metrics_clientapp,
        "evaluate": result.evaluate_metrics_clientapp,
        "server": result.evaluate_metrics_serverapp,
    }


def _layout(arrays: ArrayRecord) -> dict[str, str]:
    return {key: f"{array.dtype} {tuple(array.shape)}" for key, array in arrays.items()}
