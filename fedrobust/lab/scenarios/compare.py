"""`compare`: what `fedrobust simulate` does, from Python and on the user's own model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from fedrobust.estimation.arrays import Matrix
from fedrobust.lab.attacks.catalogue import BACKDOORS, DATA_FAULTS
from fedrobust.lab.federation import Federation
from fedrobust.lab.scenarios.results import for_each_aggregator, for_each_seed
from fedrobust.lab.scenarios.run import check_runnable, federation_options, run_on
from fedrobust.lab.scenarios.scenario import OwnFunction, Scenario, ScenarioError
from fedrobust.lab.tasks.own import OwnTask, Workload
from fedrobust.screening.npy import Model

_OPTIONS = [field.name for field in fields(Scenario) if field.name != "aggregator"]
# These choose or change the clients' data, which the lab cannot reach inside a user's `train`.
_NEED_OUR_DATA = {
    *("task", "shifted", "dirichlet", "local_steps", "trusted", "vote"),
    *("poison", "poisoned", "bad_samples", "alpha"),
}


def compare(
    aggregators: Iterable[str | Callable[..., Any]],
    *,
    model: Mapping[str, Any] | None = None,
    train: Callable[[Model, int, np.random.Generator], Mapping[str, Any]] | None = None,
    evaluate: Callable[[Model], float] | None = None,
    seeds: int = 1,
    **options: Any,
) -> dict[Any, Matrix]:
    """Train under attack with each aggregator, in this process and on the same random draws.

    Parameters
    ----------
    aggregators : list of names or functions
        Names are those of `fedrobust simulate`. A function is ``rule(updates, f)``: from an
        (N, d) array of updates, of which up to f are from attackers, it makes one of length d.
    model : dict of arrays, or a PyTorch state dict, optional
        Your own first model, in place of the built-in tasks. It needs `train` and `evaluate`.
    train : function, optional
        ``train(model, client, rng)`` returns the model after local training by the client of
        this number. It gets a dict of NumPy arrays, and a generator for its random choices.
    evaluate : function, optional
        ``evaluate(model)`` returns a number, such as the accuracy.
    seeds : int
        Repeat each run with this many seeds, counted up from the option `seed`.
    **options
        The options of `fedrobust simulate`, with underscores. `attack` may be a function
        ``attack(honest, own, rng)``, which returns the attackers' updates. With your own model,
        `momentum` is 0 by default.

    Returns
    -------
    dict
        For each entry of `aggregators`, the score after each round: shape (seeds, rounds).
        Rounds after a rule has crashed hold NaN.

    Examples
    --------
    >>> errors = compare(["sos-a", "fedavg"], task="mean", attack="scaling", rounds=2)
    >>> bool(errors["sos-a"].max() < 1 < errors["fedavg"].min())
    True
    """
    rules = [aggregators] if isinstance(aggregators, str) else list(aggregators)
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(f"compare has no option {unknown[0]}; choose from {', '.join(_OPTIONS)}")
    options = {name: _as_option(value) for name, value in options.items()}
    workload = None
    if model is not None and train is not None and evaluate is not None:
        workload, options = Workload(model, train, evaluate), {"momentum": 0.0} | options
        _check_own(rules, options)
    elif not (model is None and train is None and evaluate is None):
        raise TypeError("model, train and evaluate go together: give all three, or none")
    scenarios = for_each_aggregator(options, [*map(_as_option, rules)])
    for scenario in scenarios:
        check_runnable(scenario, has_own_task=workload is not None)
    return {
        rule: np.array([_scores(each, workload) for each in for_each_seed(scenario, seeds)])
        for rule, scenario in zip(rules, scenarios, strict=True)
    }


def _as_option(value: Any) -> Any:
    if callable(value):
        return OwnFunction(value)
    return value.item() if isinstance(value, np.generic) else value


def _check_own(rules: list[Any], options: Mapping[str, Any]) -> None:
    unfit = sorted(options.keys() & _NEED_OUR_DATA)
    unfit += [a for a in ("label-flip", *BACKDOORS, *DATA_FAULTS) if options.get("attack") == a]
    unfit += [name for name in ("sos-b", "fltrust") if name in rules]
    if unfit:
        raise ScenarioError(f"{unfit[0]} works on the built-in tasks' data, not on your own model")


def _scores(scenario: Scenario, workload: Workload | None) -> list[float]:
    task = None
    if workload is not None:
        task = OwnTask(workload, scenario.clients, scenario.momentum, scenario.seed)
    run = run_on(Federation(**federation_options(scenario, task)), scenario)
    return [run.scores.get(each, np.nan) for each in range(1, scenario.rounds + 1)]
