"""The sites' recipes in `docs/privacy.md` give the privacy that they state."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from scipy.stats import norm

from fedrobust import FedRobust
from fedrobust.lab.grid import InProcessGrid
from tests.flower.support import instruction, record

PAGE = (Path(__file__).parents[2] / "docs" / "privacy.md").read_text(encoding="utf-8")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Opacus gives much advice.


def run_block(words, **names):
    blocks = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    exec(next(block for block in blocks if words in block), names)
    return names


def reply_of(app, arrays):
    message = instruction(2, content={"arrays": arrays})
    return app(message, Context(1, 2, {}, RecordDict(), {})).content["arrays"]


def epsilon_of(noise, sensitivity, rounds, delta):
    """The least ε on a grid, by integrating max(p - e^ε q, 0) for two means of noisy replies."""
    x, width = np.linspace(-15, 30, 20_001, retstep=True)
    p, q = norm.pdf(x, sensitivity * rounds**0.5 / noise), norm.pdf(x)
    grid = np.geomspace(1, 200, 600)
    return next(e for e in grid if np.maximum(p - np.exp(e) * q, 0).sum() * width <= delta)


def seeded_long_step(message, context):
    np.random.seed(0)  # noqa: NPY002  # as many a user's function does
    arrays = record({"w": message.content["arrays"]["w"].numpy() + 100})
    metrics = MetricRecord({"num-examples": 10})
    return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


def test_local_dp_spends_its_stated_budget_and_never_repeats_its_noise(capsys):
    names = run_block("LocalDpMod(", train=seeded_long_step)
    assert f"```text\n{capsys.readouterr().out}```" in PAGE
    first, second = (
        reply_of(names["app"], record({"w": np.zeros(200_000)}))["w"].numpy() for _ in range(2)
    )
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02 and abs(first.mean()) < 0.05
    spent = epsilon_of(first.std(), 2 * names["CLIP"], names["ROUNDS"], names["DELTA"])
    assert spent == pytest.approx(names["EPSILON"], rel=0.03)


def test_flowers_own_epsilon_is_as_far_off_as_the_page_says():
    noise = np.sqrt(2 * np.log(1.25 / 1e-5)) / 50
    assert epsilon_of(noise, 1, 1, 1e-5) == pytest.approx(96, abs=1.5)


def test_local_dp_accuses_nobody_but_an_attacker_who_skips_it(monkeypatch):
    app, rng = run_block("LocalDpMod(", train=seeded_long_step)["app"], np.random.default_rng(0)
    monkeypatch.setattr(np.random, "normal", rng.normal)

    def attacked(message, context):
        reply = app(message, context)
        if context.node_id == 2:
            reply.content["arrays"] = record({"w": np.full(50, -300.0)})
        return reply

    strategy = FedRobust(fraction_evaluate=0)
    strategy.start(InProcessGrid(attacked, range(2, 12), {}), record({"w": np.zeros(50)}), 10)
    assert [n for n, each in strategy.node_summary().items() if each.verdict == "suspect"] == [2]


@pytest.fixture(scope="module")
def torch():
    engine = pytest.importorskip("opacus.privacy_engine")
    with pytest.MonkeyPatch.context() as patch:  # Each search for the same noise takes a second.
        patch.setattr(engine, "get_noise_multiplier", cache(engine.get_noise_multiplier))
        yield pytest.importorskip("torch")


def test_dp_sgd_keeps_its_budget_and_repeats_neither_noise_nor_batches(torch):
    """Inputs of zero have no gradient, so the weights move by the noise alone."""
    from opacus.accountants import PRVAccountant

    drawn = []

    class Rows(torch.utils.data.TensorDataset):
        def __getitem__(self, index):
            drawn[-1].append(index)
            return super().__getitem__(index)

    def make_model():
        torch.manual_seed(0)
        drawn.append([])
        return torch.nn.Linear(20_000, 2, bias=False)

    rows = Rows(torch.zeros(400, 20_000), torch.zeros(400, dtype=torch.long))
    names = run_block("PrivacyEngine", make_model=make_model, make_dataset=lambda _: rows)
    start = ArrayRecord({"weight": torch.zeros(2, 20_000)})
    first, second = (reply_of(names["app"], start)["weight"].numpy().ravel() for _ in range(2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.04 and drawn[0] != drawn[1]

    steps, rate, batch = 5, 0.5, 80
    accountant = PRVAccountant()  # tighter than the recipe's, and another method
    multiplier = first.std() * batch / rate / steps**0.5
    accountant.history = [(float(multiplier), 1 / steps, steps * names["ROUNDS"])]
    assert 0.8 < accountant.get_epsilon(names["DELTA"]) / names["EPSILON"] <= 1


def test_dp_sgd_learns_under_the_default_defence(torch, monkeypatch):
    seeds = iter(range(100))
    monkeypatch.setattr("secrets.randbits", lambda _: next(seeds))
    torch.manual_seed(0)
    inputs, model = torch.randn(4, 400, 5), torch.nn.Linear(5, 2)
    labels = (inputs.sum(dim=2) > 0).long()

    def make_dataset(context):
        return torch.utils.data.TensorDataset(*(x[context.node_id - 2] for x in (inputs, labels)))

    own = {"make_model": lambda: torch.nn.Linear(5, 2), "make_dataset": make_dataset}
    grid = InProcessGrid(run_block("PrivacyEngine", **own)["app"], range(2, 6), {})
    strategy = FedRobust(fraction_evaluate=0)
    result = strategy.start(grid, ArrayRecord(model.state_dict()), 4)
    model.load_state_dict(result.arrays.to_torch_state_dict())
    assert (model(inputs).argmax(dim=2) == labels).float().mean() > 0.93
    assert not any(each.findings for each in strategy.node_summary().values())
