"""Fashion-MNIST to convergence, at twenty skewed sites of unequal size.

The small CNN trains on a CPU. Where PyTorch finds a GPU, a ResNet-18 trains too.
"""

import math
from collections.abc import Iterator
from itertools import product

import torch

from fedrobust.lab.rules import OURS

from ...workloads.fashion import FashionTask
from .. import contest
from ..contest import NONE
from ..runner import Row
from ..summaries import markdown_table

_SITES, _DIRICHLET = 20, 0.5
_ON_A_GPU = "resnet-18"
_EXAMPLES, _ROUNDS = {"cnn": 3000, _ON_A_GPU: 6000}, {"cnn": 200, _ON_A_GPU: 100}
_BEST_PEER = "ARC+NNM+TM"  # in the benchmark `fashion`
# There, the first hurts us most and the second that peer.
ATTACKS = {"flip-weights@3": "× −3", "ipm/faint": "IPM"}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = [("FedAvg", NONE), (OURS, NONE), ("FedAvg", "flip-weights@3")]
    cells += product((_BEST_PEER, OURS), ATTACKS)
    if quick:
        cells = [("FedAvg", "flip-weights@3"), (OURS, "flip-weights@3")]
    seeds, models = (1, ["cnn"]) if quick else (contest.SEEDS, [*_EXAMPLES])
    for model, seed, (rule, attack) in product(models, range(seeds), cells):
        # The peer takes ten seconds for a round of ResNets, and IPM tries it several times in each.
        if model != _ON_A_GPU or (seed == 0 and attack != "ipm/faint"):
            cell = {"model": model, "rule": rule, "attack": attack}
            yield cell | {"seed": first_seed + seed, "rounds": 3 if quick else _ROUNDS[model]}


def can_run(job: Row) -> bool:
    return bool(job["model"] != _ON_A_GPU or torch.cuda.is_available())


def measure(model: str, rule: str, attack: str, seed: int, rounds: int) -> Row:
    device = "cuda" if model == _ON_A_GPU else "cpu"
    task = FashionTask(
        _SITES, _DIRICHLET, seed, examples=_EXAMPLES[model], network=model, device=device
    )
    planned = _ROUNDS[model]
    task.learning_rate = lambda done: 0.075 * (1 + math.cos(math.pi * (done - 1) / planned))
    adversary = contest.adversary(attack, range(round(contest.SHARE * _SITES)), seed)
    trial = contest.play(task, rule, adversary, seed, rounds, kept_every=planned // 4)
    accused = trial.ever(contest.is_suspect).difference(adversary.attackers(1) if adversary else ())
    return {
        "accuracy": trial.percent(task.accuracy),
        "curve": " ".join(f"{100 * task.accuracy(each):.1f}" for each in trial.models),
        "accused": len(accused),
    }


def present(rows: list[Row]) -> str:
    titled = [row | {"model": {"cnn": "CNN"}.get(row["model"], "ResNet-18")} for row in rows]
    ours = [row for row in rows if row["rule"] == OURS]
    accused = sum(row["accused"] > 0 for row in ours)
    table = markdown_table(*contest.table(titled, ATTACKS, "model"))
    return f"{table}\n\nAn honest site was ever suspect in {accused} of our {len(ours)} runs."
