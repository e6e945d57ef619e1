"""A resumed run ends as an unbroken one, whenever that was stopped."""

import errno
import json
import multiprocessing
import os
import random
import re
import shutil
import signal
import stat
import sys
import threading
import zipfile
from collections import defaultdict, deque
from dataclasses import dataclass, field
from itertools import count, pairwise
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ConfigRecord, MetricRecord
from flwr.serverapp import strategy as flower

import fedrobust
from fedrobust import FedRobust, Robust, read_history
from fedrobust.flower.message.checkpoints import thinned
from fedrobust.reporting.history import HistoryWriter
from tests.flower.support import ScriptedGrid, Sent, arrays_of, record, small_model

NODES, ROUNDS = range(2, 12), 8
SAMPLING = {"fraction_train": 0.8, "fraction_evaluate": 0.5}


def answer(message, bad_from=3):
    """Node 2 sends huge steps from some round on."""
    node, config = message.metadata.dst_node_id, message.content["config"]
    rng = np.random.default_rng([node, config["server-round"]])
    rate = config.get("lr", 0.1) * (1000 if node == 2 and config["server-round"] >= bad_from else 1)
    model = arrays_of(message.content["arrays"])
    for key in ("w", "b"):
        model[key] -= rate * (model[key] + 0.1 * rng.standard_normal(model[key].shape))
    return Sent(node, model, {"num-examples": 10, "loss": float(np.abs(model["w"]).sum())})


class Scheduled(flower.FedAvg):
    """It keeps state in its config, as in Flower's tutorial, and in attributes."""

    def __init__(self, **options):
        super().__init__(**options)
        self.decays = []

    def configure_train(self, server_round, arrays, config, grid):
        self.decays.append(np.float32(0.9))
        config["lr"] *= float(np.prod(self.decays))
        return super().configure_train(server_round, arrays, config, grid)


class RobustYogi(FedRobust, flower.FedYogi):
    pass


MAKERS = {
    "FedRobust": lambda **options: FedRobust(**options, **SAMPLING),
    "FedAdam": lambda **options: Robust(flower.FedAdam(**SAMPLING), **options),
    "FedAvgM": lambda **options: Robust(flower.FedAvgM(server_momentum=0.9, **SAMPLING), **options),
    "inherited": lambda **options: RobustYogi(**options, **SAMPLING),
    "scheduled": lambda **options: Robust(Scheduled(**SAMPLING), **options),
}


class Stop(Exception):
    pass


def run(strategy, rounds=ROUNDS, stop=None, answer=answer, model=None, then=None, **resume):
    """`stop` is the round whose last step raises, when all else of it has been recorded.

    `then(round, config)` is called at the end of each round, from round 0.
    """

    def evaluate(server_round, arrays):
        if server_round == stop:
            raise Stop
        if then:
            then(server_round, config)
        return MetricRecord({"size": float(np.abs(arrays["b"].numpy()).sum())})

    random.seed(0)
    grid, config = ScriptedGrid(NODES, answer), ConfigRecord({"lr": 0.1})
    initial = record(model or small_model())
    return strategy.start(
        grid, initial, rounds, train_config=config, evaluate_fn=evaluate, **resume
    )


def plain(result):
    return vars(result) | {"arrays": {key: each.data for key, each in result.arrays.items()}}


def lines(folder):
    texts = (folder / "history.jsonl").read_text().splitlines()
    return [line for line in map(json.loads, texts) if line["kind"] not in ("run", "layers")]


def kept(folder):
    return sorted(int(path.stem.removeprefix("round-")) for path in folder.glob("*.zip"))


@pytest.mark.parametrize("name", MAKERS)
def test_a_resumed_run_is_the_unbroken_one(name, tmp_path):
    unbroken = MAKERS[name](checkpoint_dir=tmp_path)
    expected, folder = plain(run(unbroken)), tmp_path / "saved"
    for stop in (1, 3, 7):
        with pytest.raises(Stop):
            run(MAKERS[name](checkpoint_dir=folder), stop=stop, resume=True)
    for _ in range(2):  # the second time with nothing left to do
        resumed = MAKERS[name](checkpoint_dir=folder)
        assert plain(run(resumed, resume=True)) == expected
        assert resumed.node_summary() == unbroken.node_summary()
        assert resumed.reports == unbroken.reports
        assert lines(folder) == lines(tmp_path)
        assert read_history(folder / "history.jsonl").runs == 1
    assert resumed.node_summary()[2].verdict == "suspect"


@pytest.mark.parametrize("name", ["FedRobust", "FedAvgM"])
def test_a_resumed_run_votes_as_the_unbroken_one(name, tmp_path):
    def site(message):
        """Node 2 has ten times the data. In rounds 2 to 5 the evaluation is against it."""
        node, config = message.metadata.dst_node_id, message.content["config"]
        server_round, model = config["server-round"], message.content["arrays"]["b"].numpy()
        noise = 0.002 * np.random.default_rng([node, server_round]).standard_normal(12)
        step = (0.2 if node == 2 else 0.02) * (3 - model) + noise
        loss = float(np.square(3 - model).sum()) * config.get("sign", 1)
        metrics = {"num-examples": 100 if node == 2 else 10, "loss": loss}
        return Sent(node, {"b": model + step}, metrics)

    def start(rounds, **folders):
        def turn(server_round, _arrays):
            config["sign"] = -1 if 1 <= server_round < 5 else 1

        random.seed(0)
        strategy = MAKERS[name](**folders)
        grid, model, config = ScriptedGrid(NODES, site), record({"b": np.zeros(12)}), ConfigRecord()
        options = {"evaluate_config": config, "evaluate_fn": turn, "resume": bool(folders)}
        result = strategy.start(grid, model, rounds, **options)
        return plain(result), [report.vote for report in strategy.reports.values()]

    for rounds in range(1, 11):
        resumed = start(rounds, checkpoint_dir=tmp_path, spool_dir=tmp_path / "spool")
    assert resumed == start(10)
    assert {vote and vote.applied for vote in resumed[1]} == {"offer", "proved", None}


@pytest.mark.skipif(sys.platform == "win32", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_kill_at_any_write_changes_nothing(tmp_path):
    def until_a_write(number):
        writes = count(1)
        os.fsync = lambda _: next(writes) == number and os.kill(os.getpid(), signal.SIGKILL)
        run(make(checkpoint_dir=folder), 5, resume=True)

    make, folder = MAKERS["FedAdam"], tmp_path / "saved"
    expected = plain(run(make(checkpoint_dir=tmp_path), 5))
    for number in count(1):  # Each child gets one write further than the one before.
        child = multiprocessing.get_context("fork").Process(target=until_a_write, args=(number,))
        child.start()
        child.join()
        if child.exitcode != -signal.SIGKILL:
            break
    assert child.exitcode == 0 and number > 6
    assert plain(run(make(checkpoint_dir=folder), 5, resume=True)) == expected
    history = read_history(folder / "history.jsonl")
    assert lines(folder) == lines(tmp_path) and (history.runs, history.damaged) == (1, [])
    assert not list(folder.glob("*.partial"))


def test_a_second_live_run_in_the_folder_is_refused(tmp_path):
    def start_another(server_round, _config):
        other = FedRobust(checkpoint_dir=tmp_path, report_path=tmp_path / "other.jsonl")
        for resume in (False, True):
            with pytest.raises(ValueError, match=r"checkpoint_dir .* in use by another run"):
                run(other, resume=resume)

    first = run(FedRobust(checkpoint_dir=tmp_path), 2, then=start_another)
    assert plain(run(FedRobust(checkpoint_dir=tmp_path), 2, resume=True)) == plain(first)


def reversing(message):
    """Each node steps towards an optimum of its own. From round 18 node 2 steps away from it."""
    node, server_round = message.metadata.dst_node_id, message.content["config"]["server-round"]
    noise = np.random.default_rng([node, server_round]).standard_normal(12)
    optimum = 3 + np.random.default_rng(node).standard_normal(12)
    model = message.content["arrays"]["b"].numpy()
    step = 0.05 * (optimum - model) + 0.002 * noise
    return Sent(node, {"b": model + step * (-1 if node == 2 and server_round >= 18 else 1)})


def test_an_operator_goes_back_to_the_round_that_the_evidence_names(tmp_path):
    scene = {"answer": reversing, "model": {"b": np.zeros(12)}}
    strategy = FedRobust(checkpoint_dir=tmp_path, fraction_evaluate=0.0)
    run(strategy, 40, **scene)
    clean = int(re.search(r"resume=(\d+)", strategy.node_summary()[2].evidence)[1])
    assert 12 <= clean <= 17 and len(kept(tmp_path)) == 12

    again = FedRobust(checkpoint_dir=tmp_path, fraction_evaluate=0.0, excluded=[2])
    result = run(again, 20, resume=clean, **scene)
    history = read_history(tmp_path / "history.jsonl")
    assert (history.runs, history.damaged, kept(tmp_path)[-1]) == (1, [], 20)
    assert [n for n, report in history.reports.items() if 2 in report.weights][-1] == clean
    assert list(result.train_metrics_clientapp) == list(history.reports) == list(range(1, 21))
    assert again.node_summary()[2].verdict != "suspect"
    (undone,) = tmp_path.glob("undone-*")
    assert len(read_history(undone / "history.jsonl").reports) == 40
    files = [each for each in tmp_path.rglob("*") if each.is_file()]
    assert {stat.S_IMODE(each.stat().st_mode) for each in files} == {0o600}


def test_twelve_rounds_are_kept_and_one_is_never_far_before_an_attack():
    rounds = []
    for last in range(1, 501):
        rounds = thinned([*rounds, last], [])
        assert len(rounds) == min(last, 12) and rounds[0] == 1
        assert rounds[-5:] == list(range(1, last + 1))[-5:]
        assert all(last - clean <= 3 * (last - bad + 1) for clean, bad in pairwise(rounds))


def test_the_last_clean_round_stays_for_as_long_as_its_node_is_suspect(tmp_path):
    strategy = FedRobust(checkpoint_dir=tmp_path, fraction_evaluate=0.0)
    run(strategy, 20)
    assert kept(tmp_path)[:2] == [1, 2] and "resume=2 " in strategy.node_summary()[2].evidence


def test_a_program_that_restarts_goes_back_once_and_overwrites_nothing(tmp_path):
    def rounds_run(excluded, rounds, resume=2, stop=None):
        seen = []
        strategy = FedRobust(checkpoint_dir=tmp_path, excluded=excluded)
        run(strategy, rounds, stop, then=lambda n, _: seen.append(n), resume=resume)
        return seen

    def undone():
        return {path: path.read_bytes() for path in tmp_path.glob("undone-*/*")}

    run(FedRobust(checkpoint_dir=tmp_path), 5)
    with pytest.raises(Stop):
        rounds_run([2], 5, stop=3)
    record_of_attack = undone()
    assert rounds_run([2], 4) == [3, 4]
    assert rounds_run([2], 5) == [5] and undone() == record_of_attack
    # Excluding a further node is a new decision, and so is a return to resume=2 after True.
    assert rounds_run([2, 3], 4) == [3, 4]
    assert rounds_run([2, 3], 5, resume=True) == [5]
    assert rounds_run([2, 3], 3) == [3]
    assert undone().items() > record_of_attack.items()
    assert len(list(tmp_path.glob("undone-3-to-5*/round-000005.zip"))) == 3


def test_going_back_to_the_last_round_is_not_repeated_either(tmp_path):
    run(FedRobust(checkpoint_dir=tmp_path), 2)
    for rounds in (3, 4):
        run(FedRobust(checkpoint_dir=tmp_path), rounds, resume=2)
    assert not list(tmp_path.glob("undone-*"))


def test_each_save_costs_the_same(tmp_path):
    def measure(_round, _config):
        sizes.append(sum(each.stat().st_size for each in tmp_path.glob("*.zip")))
        newest.append(max(tmp_path.glob("*.zip"), default=tmp_path).stat().st_size)

    class Talkative(flower.FedAvg):
        def aggregate_train(self, server_round, replies):
            noise = np.random.default_rng(server_round).random(500).tolist()
            return super().aggregate_train(server_round, replies)[0], MetricRecord({"n": noise})

    sizes, newest = [], []
    strategy = Robust(Talkative(fraction_evaluate=0.0), checkpoint_dir=tmp_path)
    run(strategy, 24, then=measure)
    assert newest[-1] < 1.1 * newest[6] and sizes[-1] < 1.1 * sizes[14]
    assert len((tmp_path / "metrics.jsonl").read_text().strip().splitlines()) == 25


def test_lost_metrics_are_named_and_do_not_cost_the_model(tmp_path, logged):
    run(FedRobust(checkpoint_dir=tmp_path), 2)
    os.truncate(tmp_path / "metrics.jsonl", (tmp_path / "metrics.jsonl").stat().st_size - 9)
    for _ in range(2):
        result = run(FedRobust(checkpoint_dir=tmp_path), 3, resume=True)
        assert list(result.train_metrics_clientapp) == [1, 3]
    assert plain(result)["arrays"] == plain(run(FedRobust(), 3))["arrays"]
    assert any("lacks round 2" in line for line in logged)


def test_the_documented_programs_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "large-models.md").read_text()
    monkeypatch.chdir(tmp_path)
    grid = ScriptedGrid(NODES, lambda message: answer(message, bad_from=18))
    names = {"grid": grid, "arrays": record(small_model())}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
        assert list(names["result"].train_metrics_clientapp) == list(range(1, 21))
    assert (tmp_path / "checkpoints" / "undone-18-to-20").is_dir()


def test_a_strategy_that_is_started_again_keeps_saving_its_earlier_changes(tmp_path):
    first = FedRobust(checkpoint_dir=tmp_path)
    run(first, 1, then=lambda *_: setattr(first, "fraction_train", 0.5))
    run(first, 2, resume=True)
    later = FedRobust(checkpoint_dir=tmp_path)
    run(later, 3, resume=True)
    assert len(later.reports[3].weights) == 5


def test_the_lists_keep_what_the_run_changed_and_what_the_operator_adds(tmp_path):
    def exclude(server_round, _config):
        if server_round == 1:
            first.excluded.add(3)
            first.vouched.remove(4)

    first = FedRobust(checkpoint_dir=tmp_path, vouched=[4, 5])
    run(first, 1, then=exclude)
    run(first, 2, resume=True)  # as in a notebook: its lists hold the changes already
    for rounds in (3, 4):
        later = FedRobust(checkpoint_dir=tmp_path, vouched=[4, 5], excluded=[6])
        run(later, rounds, resume=True)
        assert (later.vouched, later.excluded) == ({5}, {3, 6})


def test_the_programs_excluded_holds_against_an_earlier_readmission(tmp_path):
    def is_heard(excluded, rounds, resume):
        strategy = FedRobust(checkpoint_dir=tmp_path, excluded=excluded)
        run(strategy, rounds, resume=resume)
        return 5 in strategy.reports[rounds].weights

    first = FedRobust(checkpoint_dir=tmp_path, excluded=[5])
    run(first, 2, then=lambda *_: first.excluded.discard(5))
    assert is_heard([5], 3, True)  # A mere restart does as the unbroken run would have done.
    assert [is_heard([5], 3, 2), is_heard([5], 4, 2), is_heard([5], 5, True)] == [False] * 3


def test_a_node_that_the_operator_excludes_anew_is_not_readmitted(tmp_path):
    first = FedRobust(checkpoint_dir=tmp_path, excluded=[5])
    run(first, 1, then=lambda *_: first.excluded.discard(5))
    for rounds, excluded in [(2, set()), (3, {5})]:
        later = FedRobust(checkpoint_dir=tmp_path, excluded=excluded)
        run(later, rounds, resume=True)
        assert later.excluded == excluded


@pytest.mark.parametrize("changed_in", [0, 1])
def test_a_resumed_run_sends_the_unbroken_runs_config(tmp_path, changed_in):
    def change(server_round, config):
        if server_round == changed_in:
            del config["lr"]
            config["epochs"] = 3

    def noting(message):
        if message.metadata.message_type == "train":
            sent[message.content["config"]["server-round"]] = dict(message.content["config"])
        return answer(message)

    sent = {}
    for rounds in (1, 2, 3):
        run(FedRobust(checkpoint_dir=tmp_path), rounds, answer=noting, then=change, resume=True)
    assert [sent[2], sent[3]] == [{"epochs": 3, "server-round": n} for n in (2, 3)]


class Momentum:
    def __init__(self):
        self.velocity = 0.0

    def step(self):
        self.velocity = 0.9 * self.velocity + 1


class SavedMomentum(Momentum):
    def state_dict(self):
        return {"velocity": self.velocity}

    def load_state_dict(self, state):
        self.velocity = state["velocity"]


class Holding(FedRobust):
    """Has the given attributes, and reports what `use(self)` returns in each round."""

    def __init__(self, folder, use, **attributes):
        super().__init__(checkpoint_dir=folder, fraction_evaluate=0.0)
        vars(self).update(attributes, use=use)

    def aggregate_train(self, server_round, replies):
        arrays, _ = super().aggregate_train(server_round, replies)
        return arrays, MetricRecord({"seen": [float(each) for each in self.use(self) or ()]})


def assert_resumes(make, folder):
    expected = run(make(None), 4).train_metrics_clientapp
    for rounds in (1, 2, 4):
        result = run(make(folder), rounds, resume=True)
    assert result.train_metrics_clientapp == expected


def test_the_strategys_objects_are_restored_in_their_places(tmp_path):
    def make(folder):
        def use(self):
            self.optimisers["head"].step()
            self.log.append(self.rng.random() + self.random.random())
            self.window.append(len(log))
            self.seen[len(log) % 2].append(1)
            self.m = self.m + 1
            self.v += 2
            had_flag = vars(self).pop("is_first", False)
            figures = [head.velocity, sum(log), sum(self.window), len(self.seen[1]), had_flag]
            return [*figures, *self.m, *zeros]

        head, log, zeros = SavedMomentum(), [], np.zeros(2)
        generators = {"rng": np.random.default_rng(0), "random": random.Random(0)}
        containers = {"log": log, "window": deque(maxlen=2), "seen": defaultdict(list)}
        others = {"optimisers": {"head": head}, "m": zeros, "v": zeros, "is_first": True}
        return Holding(folder, use, **generators, **containers, **others)

    assert_resumes(make, tmp_path)


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_pytorchs_optimisers_schedulers_and_models_go_on(tmp_path, dtype):
    torch = pytest.importorskip("torch")

    def use(self):
        self.optimiser.zero_grad()
        rows = torch.cat([batch for (batch,) in self.loader])
        (self.model(rows) * self.scale).square().sum().backward()
        self.optimiser.step()
        self.scheduler.step()
        self.last = {"scale": self.last["scale"] + self.scale.detach(), "none": torch.zeros(0, 2)}
        return [*self.model.weight.ravel().tolist(), self.last["scale"].item()]

    def make(folder):
        torch.manual_seed(0)
        kind = getattr(torch, dtype)
        model, scale = torch.nn.Linear(3, 2, dtype=kind), torch.nn.Parameter(torch.tensor(2.0))
        optimiser = torch.optim.Adam([*model.parameters(), scale], lr=0.1)
        scheduler = torch.optim.lr_scheduler.MultiStepLR(optimiser, [1, 3], gamma=0.5)
        data = torch.utils.data.TensorDataset(torch.randn(4, 3, dtype=kind))
        held = {"loader": torch.utils.data.DataLoader(data, 2), "last": {"scale": 0.0}}
        return Holding(
            folder, use, model=model, scale=scale, optimiser=optimiser, scheduler=scheduler, **held
        )

    assert_resumes(make, tmp_path)


@dataclass
class Locked(Momentum):
    velocity: float = 0.0
    lock: object = field(default_factory=threading.Lock)


def with_a_cycle():
    momentum = Momentum()
    momentum.itself, momentum.schedule = momentum, lambda: 0.1
    return momentum


@pytest.mark.parametrize(
    ("helper", "use"),
    [
        (Momentum, lambda self: self.helper.step()),
        (with_a_cycle, lambda self: self.helper.step()),
        (Locked, lambda self: self.helper.step()),
        (lambda: [1, Momentum()], lambda self: self.helper[1].step()),
        (lambda: None, lambda self: setattr(self, "helper", SavedMomentum())),
    ],
)
def test_a_changed_object_that_cannot_be_saved_ends_the_run_at_once(tmp_path, helper, use):
    strategy = Holding(tmp_path, use, helper=helper())
    with pytest.raises(TypeError, match=r"changed .* 'helper', .* Give that object state_dict"):
        run(strategy)
    assert list(strategy.reports) == [1] and not kept(tmp_path)


def test_objects_that_the_run_only_uses_need_no_saving(tmp_path):
    def use(self):
        self.grid = ScriptedGrid(NODES)
        self.file.write("a line\n")
        self.part.owner.momentum.step()
        return [self.momentum.velocity]

    def make(folder):
        held = {"part": with_a_cycle(), "momentum": SavedMomentum(), "locked": Locked()}
        strategy = Holding(folder, use, file=file, **held)
        strategy.part.owner, strategy.part.step = strategy, strategy.momentum.step
        return strategy

    with (tmp_path / "log").open("w") as file:
        assert_resumes(make, tmp_path)
    with pytest.raises(ValueError, match=r"no object with load_state_dict as .*momentum"):
        run(Holding(tmp_path, use), resume=True)


def test_another_run_in_the_same_history_is_left_alone(tmp_path):
    options = {"checkpoint_dir": tmp_path / "saved", "report_path": tmp_path / "history.jsonl"}
    run(FedRobust(**options), 2)
    HistoryWriter(options["report_path"], "audit", "").write_audit({"sites": 4})
    run(FedRobust(**options), 3, resume=True)
    history = read_history(options["report_path"])
    assert (history.runs, list(history.reports), history.other["audit"]["sites"]) == (
        1,
        [1, 2, 3],
        4,
    )
    run(FedRobust(report_path=options["report_path"]), 1)
    run(FedRobust(**options), 4, resume=True)
    for path in options["checkpoint_dir"].glob("*.zip"):
        path.unlink()
    run(FedRobust(**options), 2, resume=True)
    runs = [read_history(options["report_path"], number) for number in (1, 2, 3, 4)]
    assert [len(each.reports) for each in runs] == [3, 1, 4, 2]


def test_the_log_goes_on_where_it_stopped(tmp_path, caplog):
    run(FedRobust(checkpoint_dir=tmp_path), 3)
    caplog.clear()
    with caplog.at_level("INFO", "flwr"):
        run(FedRobust(checkpoint_dir=tmp_path), 4, resume=True)
    assert [line for line in caplog.messages if line.startswith("[ROUND")] == ["[ROUND 4/4]"]


def test_a_full_disk_costs_no_checkpoint(tmp_path, monkeypatch):
    def full(*_args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run(FedRobust(checkpoint_dir=tmp_path), 6)
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"round-000007.*No space"):
        patch.setattr(zipfile.ZipFile, "writestr", full)
        run(FedRobust(checkpoint_dir=tmp_path), resume=True)
    assert kept(tmp_path) == [1, 2, 3, 4, 5, 6] and not list(tmp_path.glob("*.partial"))
    assert plain(run(FedRobust(checkpoint_dir=tmp_path), resume=True)) == plain(run(FedRobust()))


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[300] ^= 1
    path.write_bytes(data)


def from_the_future(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("index.json", '{"format": "fedrobust-checkpoint", "version": 3}')


@pytest.mark.parametrize(
    ("harm", "options", "error"),
    [
        (None, {"resume": False}, "fresh start would overwrite"),
        (None, {"resume": 7}, r"has rounds \[1, 2\], but not 7"),
        (None, {"resume": 0}, "resume must be"),
        (None, {"resume": "yes"}, "resume must be"),
        (None, {"rounds": 1}, "num_rounds is 1"),
        (
            None,
            {"model": small_model() | {"b": np.zeros(3)}},
            r"another model.*'b'.*\(12,\).*\(3,\)",
        ),
        (None, {"maker": "FedAdam"}, "another strategy"),
        (flip_a_bit, {}, "damaged.*resume=1"),
        (lambda path: os.truncate(path, 500), {}, "damaged"),
        (lambda path: shutil.copy(path.with_stem("round-000001"), path), {}, "holds round 1"),
        (from_the_future, {}, "has version"),
    ],
)
def test_a_mistake_is_refused_before_anything_changes(tmp_path, harm, options, error):
    run(FedRobust(checkpoint_dir=tmp_path), 2)
    if harm:
        harm(tmp_path / "round-000002.zip")
    before, options = {p: p.read_bytes() for p in tmp_path.iterdir()}, {"resume": True} | options
    with pytest.raises(ValueError, match=error):
        run(MAKERS[options.pop("maker", "FedRobust")](checkpoint_dir=tmp_path), stop=0, **options)
    assert {p: p.read_bytes() for p in tmp_path.iterdir()} == before


def test_a_refused_start_leaves_the_strategy_its_reports(tmp_path):
    strategy = FedRobust(checkpoint_dir=tmp_path)
    run(strategy, 1)
    with pytest.raises(ValueError, match="fresh start"):
        run(strategy)
    assert list(strategy.reports) == [1]


def test_what_cannot_resume_says_so(tmp_path):
    class OwnStart(flower.FedAvg):
        def start(self, *args, **kwargs):
            raise AssertionError

    with pytest.raises(ValueError, match="OwnStart cannot resume"):
        run(Robust(OwnStart(), checkpoint_dir=tmp_path))
    with pytest.raises(ValueError, match="resume needs"):
        run(FedRobust(), resume=True)
    with pytest.raises(ValueError, match="own start"):
        FedRobust(checkpoint_dir=tmp_path).configure_train(1, record({}), ConfigRecord(), None)


@pytest.mark.parametrize("option", ["spool_dir", "checkpoint_dir"])
def test_a_folder_that_cannot_be_used_is_refused_at_once(tmp_path, option):
    for make in (fedrobust.Defence, fedrobust.legacy.FedRobust):
        with pytest.raises(ValueError, match=option):
            make(**{option: tmp_path})
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=option):
        FedRobust(**{option: tmp_path / "file"})
