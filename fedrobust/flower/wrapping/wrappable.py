"""Which strategies can be wrapped, and why the others cannot."""

from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern

from fedrobust.flower.defence import Reporting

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


def check_wrappable(strategy: object, *, is_legacy: bool) -> None:
    """Raise unless `strategy` can work from one reply that holds the robust aggregate."""
    name = type(strategy).__name__
    wanted, other = (legacy, modern) if is_legacy else (modern, legacy)
    if isinstance(strategy, other.Strategy):
        wrapper = "fedrobust.Robust" if is_legacy else "fedrobust.legacy.Robust"
        raise TypeError(f"this {name} belongs to {other.__name__}; wrap it with {wrapper}")
    if not isinstance(strategy, wanted.Strategy):
        raise TypeError(f"expected an instance of a strategy, such as FedAdam(), got {strategy!r}")
    if isinstance(strategy, Reporting):
        raise ValueError(f"cannot wrap {name}: it is already robust")
    for base in type(strategy).__mro__:
        if base.__module__.startswith("flwr."):
            is_private = base.__name__.startswith(("DifferentialPrivacy", "DPFedAvg"))
            if reason := _PRIVACY if is_private else _REFUSED.get(base.__name__):
                raise ValueError(f"cannot wrap {name}: it {reason}")
