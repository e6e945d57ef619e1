"""Add the defence to a strategy and its hooks, by inheriting it or by wrapping."""

import inspect
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from pathlib import Path
from typing import Any, ClassVar, TypeAlias
from weakref import WeakSet

import flwr
from flwr.common import Parameters
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern
from flwr.serverapp.strategy.fedopt import FedOpt

from fedrobust.defence.defence import Reporting, options_in
from fedrobust.defence.engine import Engine
from fedrobust.flower.records import to_record
from fedrobust.flower.run import Run
from fedrobust.flower.wrapping.wrappable import check_bases, check_wrappable, core_of
from fedrobust.reporting.report import NodeId
from fedrobust.screening.settings import MAX_BATCH, Aggregator, Decode, Mode, Trusted

Hook: TypeAlias = Callable[..., Any]

_TESTED_FLOWER = "1.42"
_START = "grid initial_arrays num_rounds timeout train_config evaluate_config evaluate_fn"
_PATCHED: dict[type, str] = {
    modern.FedAvg: "train_metrics_aggr_fn evaluate_metrics_aggr_fn min_available_nodes "
    "min_train_nodes min_evaluate_nodes",
    modern.FedAvgM: "current_arrays momentum_vector server_opt",
    FedOpt: "current_arrays m_t v_t",
    legacy.FedAvg: "fit_metrics_aggregation_fn evaluate_metrics_aggregation_fn",
    legacy.FedAvgM: "initial_parameters momentum_vector server_opt",
    legacy.FedOpt: "current_weights m_t v_t",
}

_tracked: WeakSet[Hook] = WeakSet()


class Defended(Reporting):
    """A strategy with a `Run`. Its private names are prefixed, to leave the rest to subclasses."""

    _fedrobust_run: Run
    _fedrobust_is_legacy: ClassVar[bool]

    @property
    def _fedrobust_core(self) -> object:
        """The strategy that holds FedAvg's settings, and any server optimiser."""
        return self

    @property
    def records(self) -> Any:
        """The last aggregate of each `ArrayRecord` that replies hold beside the model, by name.

        A strategy that has an attribute of this name keeps it.
        """
        ours = {name: to_record(layers) for name, layers in self._defence.records.items()}
        return vars(vars(self).get("strategy", self)).get("records", ours)

    @records.setter
    def records(self, own: Any) -> None:
        vars(vars(self).get("strategy", self))["records"] = own


class Inheriting(Defended):
    """The constructor of both `FedRobust` classes."""

    def __init__(
        self,
        aggregator: Aggregator | None = None,
        *,
        mode: Mode = "vote",
        trusted: Trusted | None = None,
        examples_cap: float | None = None,
        max_batch: int = MAX_BATCH,
        min_replies: int | None = None,
        report_path: str | os.PathLike[str] | None = None,
        memory: bool = True,
        vouched: Iterable[NodeId] = (),
        excluded: Iterable[NodeId] = (),
        names: Mapping[NodeId, str] | None = None,
        max_reports: int | None = None,
        backdoor_guard: bool = False,
        decode: Decode | None = None,
        spool_dir: str | os.PathLike[str] | None = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
        **kwargs: Any,
    ) -> None:
        check_bases(type(self))
        super().__init__(**kwargs)
        _defend(self, type(self).__name__, type(self), locals())


class Wrapping(Defended):
    """The constructor of both `Robust` classes. Their other attributes are the strategy's."""

    def __init__(
        self,
        strategy: Any,
        aggregator: Aggregator | None = None,
        *,
        mode: Mode = "vote",
        trusted: Trusted | None = None,
        examples_cap: float | None = None,
        max_batch: int = MAX_BATCH,
        min_replies: int | None = None,
        report_path: str | os.PathLike[str] | None = None,
        memory: bool = True,
        vouched: Iterable[NodeId] = (),
        excluded: Iterable[NodeId] = (),
        names: Mapping[NodeId, str] | None = None,
        max_reports: int | None = None,
        backdoor_guard: bool = False,
        decode: Decode | None = None,
        spool_dir: str | os.PathLike[str] | None = None,
        checkpoint_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        check_wrappable(strategy, is_legacy=self._fedrobust_is_legacy)
        _defend(self, f"Robust({type(strategy).__name__})", type(core_of(strategy)), locals())
        self.strategy = strategy

    @property
    def _fedrobust_core(self) -> object:
        return core_of(self.strategy)

    def __getattr__(self, name: str) -> Any:
        if not _is_passed_on(self, name):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.strategy, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if _is_passed_on(self, name):
            setattr(self.strategy, name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if _is_passed_on(self, name):
            delattr(self.strategy, name)
        else:
            super().__delattr__(name)


def _defend(defended: Defended, title: str, core: type, arguments: Mapping[str, Any]) -> None:
    """Give a strategy its `Run`, from its constructor's `locals()`."""
    _check_flower(core)
    folders = {}
    for option in ("spool_dir", "checkpoint_dir"):
        if arguments[option] is None:
            continue
        if defended._fedrobust_is_legacy:
            raise ValueError(
                f"{option} needs the message API (fedrobust.FedRobust or fedrobust.Robust): the "
                "legacy server holds every reply itself, and cannot resume"
            )
        folder = folders[option] = Path(arguments[option]).absolute()
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(error.errno, f"cannot use {option} {folder}: {error.strerror}") from None
    options = options_in(arguments)
    if "checkpoint_dir" in folders and options["report_path"] is None:
        options["report_path"] = folders["checkpoint_dir"] / "history.jsonl"  # for the reports
    defended._defence = Engine(title, **options)
    defended._fedrobust_run = Run(defended._defence, **folders)


def _check_flower(core: type) -> None:
    """Raise if this release of Flower lacks something that is replaced or saved during a run."""
    for flowers, names in _PATCHED.items():
        if not issubclass(core, flowers):
            continue
        is_legacy = issubclass(flowers, legacy.Strategy)
        probe = flowers(**{"initial_parameters": Parameters([], "")} if is_legacy else {})
        missing = [name for name in names.split() if name not in vars(probe)]
        if not is_legacy:
            taken = inspect.signature(modern.Strategy.start).parameters
            missing += [f"start({name}=...)" for name in _START.split() if name not in taken]
        if missing:
            raise RuntimeError(
                f"fedrobust does not work with flwr {flwr.__version__}: its {flowers.__name__} has "
                f"no {', '.join(missing)}. Upgrade fedrobust, or install flwr {_TESTED_FLOWER}"
            )


def _is_passed_on(wrapper: Wrapping, name: str) -> bool:
    """Whether an attribute belongs to the wrapped strategy: public, and not the wrapper's own."""
    is_own = name.startswith("_") or name in vars(wrapper) or hasattr(type(wrapper), name)
    return "strategy" in vars(wrapper) and not is_own


def track(strategy_class: type, name: str, decorate: Callable[[Hook], Hook]) -> None:
    """Decorate the method `name` of a class, unless what it inherits is decorated already."""
    hook = getattr(strategy_class, name, None)
    if hook is None or hook in _tracked:
        return

    def inherited(self: Any, *args: Any, **kwargs: Any) -> Any:
        # Not `hook` itself: a further subclass may put another base in between.
        return getattr(super(strategy_class, self), name)(*args, **kwargs)

    tracked = wraps(hook)(decorate(hook if name in vars(strategy_class) else inherited))
    _tracked.add(tracked)
    setattr(strategy_class, name, tracked)


def next_hook(parent: object, name: str, fedavg: type) -> Hook | None:
    """The hook that `parent`, a `super()`, leads to. None if it is merely FedAvg's own.

    In `class X(FedRobust, FedAdam)` this is FedAdam's step, which must not be passed over.
    """
    if getattr(parent, name).__func__ is getattr(fedavg, name):
        return None
    return lambda *args: getattr(parent, name)(*args)  # looked up late: it may be intercepted
