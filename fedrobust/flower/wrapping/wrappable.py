"""Which strategies can be wrapped, and why the others cannot."""

from collections.abc import Iterator
from itertools import chain
from types import ModuleType

from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern

from fedrobust.defence.defence import Reporting
from fedrobust.reporting.logs import warn

_OWN_RULE = "is an aggregation rule of its own and needs each client's reply; use FedRobust instead"
_LOSSES = "weighs each client's reply by the loss it claims, which an attacker chooses"
_TREES = "merges each client's trees, which have no mean"
_PRIVACY = (
    "clips each client's reply and calibrates its noise for a plain mean; "
    "its privacy guarantee would not hold"
)

# By name, since the two APIs share names and Flower's releases differ in which they have.
_REFUSED = {
    **dict.fromkeys(("FedMedian", "FedTrimmedAvg", "Krum", "MultiKrum", "Bulyan"), _OWN_RULE),
    **dict.fromkeys(("FedXgbBagging", "FedXgbCyclic", "FedXgbNnAvg"), _TREES),
    "QFedAvg": _LOSSES,
    "FedAvgAndroid": "needs each client's reply in a format that is not NumPy's",
    "FaultTolerantFedAvg": "counts each client's reply; use FedRobust(min_replies=...) instead",
}


def check_wrappable(strategy: object, api: ModuleType) -> None:
    """Raise unless `strategy` can work from one reply that holds the robust aggregate."""
    name, other = type(strategy).__name__, modern if api is legacy else legacy
    if isinstance(strategy, other.Strategy):
        wrapper = "fedrobust.Robust" if api is legacy else "fedrobust.legacy.Robust"
        raise TypeError(f"this {name} belongs to {other.__name__}; wrap it with {wrapper}")
    if not isinstance(strategy, api.Strategy):
        raise TypeError(f"expected an instance of a strategy, such as FedAdam(), got {strategy!r}")
    if isinstance(strategy, Reporting):
        raise ValueError(f"cannot wrap {name}: it is already robust")
    if reason := _refusal(type(strategy)):
        raise ValueError(f"cannot wrap {name}: it {reason}")


def check_bases(subclass: type) -> None:
    """Check a class that inherits from `FedRobust`, and maybe from another of Flower's too."""
    if reason := _refusal(subclass):
        raise TypeError(f"{subclass.__name__} cannot also inherit from a strategy that {reason}")
    for base in subclass.__mro__:
        if base.__module__.startswith("fedrobust."):
            break
        if _is_flowers(base) and vars(base).keys() & {"aggregate_train", "aggregate_fit"}:
            warn(
                f"{subclass.__name__} lists {base.__name__} before FedRobust, so {base.__name__} "
                "gets the replies unscreened and steps on running statistics too; list FedRobust "
                f"first, or use Robust({base.__name__}(...))"
            )
            break


def _refusal(strategy_class: type) -> str | None:
    for base in filter(_is_flowers, strategy_class.__mro__):
        is_private = base.__name__.startswith(("DifferentialPrivacy", "DPFedAvg"))
        if reason := _PRIVACY if is_private else _REFUSED.get(base.__name__):
            return reason
    return None


def _is_flowers(base: type) -> bool:
    return base.__module__.startswith("flwr.")


def held_by(strategy: object, seen: tuple[object, ...] = ()) -> Iterator[object]:
    """The strategies in a strategy's attributes, to which it may delegate, and those in theirs."""
    seen = (*seen, strategy)
    for value in vars(strategy).values():
        is_new = not any(value is each for each in seen)
        if is_new and isinstance(value, modern.Strategy | legacy.Strategy):
            yield value
            yield from held_by(value, seen)


def core_of(strategy: object) -> object:
    """The FedAvg that does a strategy's work: itself, or one that it holds."""
    every = chain([strategy], held_by(strategy))
    return next((s for s in every if isinstance(s, modern.FedAvg | legacy.FedAvg)), strategy)
