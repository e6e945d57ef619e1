"""A researcher's own rule or attack, given as a function or by the name "module:function"."""

import importlib
import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.catalogue import Attack
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.peers import Peer
from fedrobust.lab.scenarios.scenario import OwnFunction, ScenarioError


def load(name: str) -> Callable[..., Any]:
    """The function that "module:function" names. The current folder is searched first."""
    if isinstance(name, OwnFunction):
        return name.function
    module_name, _, function_name = name.partition(":")
    folder = os.getcwd()
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except ImportError as error:
        raise ScenarioError(f"cannot load {name} from {folder}: {error}") from error
    finally:
        sys.path.remove(folder)
    function: Callable[..., Any] | None = getattr(module, function_name, None)
    if not callable(function):
        where = getattr(module, "__file__", None) or module_name
        raise ScenarioError(f"cannot load {name}: {where} has no function {function_name}")
    return function


def own_rule(name: str, function: Callable[..., Any]) -> Peer:
    """Check what `function(updates, f)` returns. It gets a copy, which it may change."""

    def rule(updates: Matrix, attackers: int) -> Vector:
        return _checked(name, function(updates.copy(), attackers), updates.shape[1:])

    return rule


def own_attack(name: str, function: Callable[..., Any]) -> Attack:
    """Check what `function(honest, own, rng)` returns. A strength scales its shift from μ."""
    latest: dict[Scene, Matrix] = {}  # so that a search over strengths calls it once a round

    def reply(scene: Scene, strength: float) -> Matrix:
        if scene not in latest:
            latest.clear()
            forged = function(scene.honest.copy(), scene.own.copy(), scene.rng)
            latest[scene] = _checked(name, forged, scene.own.shape, scene.own.shape[1:])
        forged = latest[scene]
        return forged if strength == 1 else scene.mean + strength * (forged - scene.mean)

    return Attack(name, True, 1.0, reply)


def _checked(name: str, result: Any, *shapes: tuple[int, ...]) -> Matrix:
    array = np.asarray(result)
    if array.dtype.kind not in "fiu" or array.shape not in shapes:
        found = f"shape {array.shape}" if array.dtype.kind in "fiu" else type(result).__name__
        expected = " or ".join(map(str, shapes))
        raise ScenarioError(f"{name} must return numbers of shape {expected}, not {found}")
    return array
