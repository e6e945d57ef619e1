"""Ten people who do seven shoulder exercises with a smartwatch on (Burns et al., 2018)."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import nn

from fedrobust.estimation.arrays import Indices, Vector

from .classifier import ClassifierTask, Examples

PEOPLE = 10
_WINDOW, _STRIDE = 100, 50  # readings, of which there are 50 a second
_TRAINING_SHARE = 0.7  # of each recording, from its start. No window straddles the cut.


@cache
def load(split: str) -> tuple[Examples, Indices]:
    """The "train" or "test" windows of raw readings, and who wore the watch in each."""
    package = find_spec("seglearn")
    if not (package and package.origin):
        raise ModuleNotFoundError("the smartwatch data come with seglearn", name="seglearn")
    path = Path(package.origin).parent / "data" / "watch_dataset.npy"
    data = np.load(path, allow_pickle=True, encoding="latin1").item()  # as seglearn itself does
    windows = []
    for recording in data["X"]:
        early, late = np.split(recording, [int(_TRAINING_SHARE * len(recording))])
        part = torch.tensor({"train": early, "test": late}[split]).float()
        windows.append(part.unfold(0, _WINDOW, _STRIDE))
    labels, people = (np.repeat(data[key], [*map(len, windows)]) for key in ("y", "subject"))
    return Examples(torch.cat(windows), torch.tensor(labels).long()), people - 1


def network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv1d(6, 16, 7, stride=3), nn.BatchNorm1d(16), nn.ReLU()),
        *(nn.Conv1d(16, 32, 5, stride=3), nn.BatchNorm1d(32), nn.ReLU()),
        *(nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(32, 7)),
    )


class WatchTask(ClassifierTask):
    """Each person is a client, and is tested on the later part of their own recordings."""

    def __init__(self, seed: int) -> None:
        (train, people), (test, self._tested) = load("train"), load("test")
        torch.manual_seed(seed)
        shards = [np.flatnonzero(people == person) for person in range(PEOPLE)]
        super().__init__(network(), train, test, shards, seed)

    def _hold_out(self, client: int) -> Examples:
        return self._test[np.flatnonzero(self._tested == client)]

    def accuracy_by_person(self, model: Vector) -> Vector:
        return np.bincount(self._tested, self.hits(model, self._test)) / np.bincount(self._tested)
