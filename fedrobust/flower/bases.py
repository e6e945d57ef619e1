"""Add the defence to a strategy and its hooks, by inheriting it or by wrapping."""

import inspect
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, TypeAlias
from weakref import WeakSet

from flwr.server import strategy as legacy

from fedrobust.defence.defence import Reporting
from fedrobust.defence.engine import Engine
from fedrobust.flower.records import to_record
from fedrobust.flower.run import Run
from fedrobust.flower.wrapping.patching import own_hook
from fedrobust.flower.wrapping.wrappable import check_bases, check_wrappable, core_of
from fedrobust.screening.settings import OPTIONS, Aggregator, Settings, check_keywords

Hook: TypeAlias = Callable[..., Any]

_tracked: WeakSet[Hook] = WeakSet()


class Defended(Reporting):
    """A strategy with a `Run`. Its private names are prefixed, to leave the rest to subclasses."""

    _fedrobust_run: Run
    _fedrobust_api: ClassVar[ModuleType]  # the module with Flower's strategies of its kind

    @property
    def _fedrobust_core(self) -> object:
        """The strategy that holds FedAvg's settings, and any server optimiser."""
        return self

    def _fedrobust_behind(self, name: str) -> Hook:
        """The hook of the strategy behind the defence. Looked up late: it may be intercepted."""
        return lambda *args: getattr(super(Defended, self), name)(*args)

    def _fedrobust_inner(self, name: str) -> Hook | None:
        """The same, or None if it is merely FedAvg's own aggregation.

        In `class X(FedRobust, FedAdam)` this is FedAdam's step, which must not be passed over.
        """
        is_fedavgs = getattr(super(), name).__func__ is getattr(self._fedrobust_api.FedAvg, name)
        return None if is_fedavgs else self._fedrobust_behind(name)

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

    def __init__(self, aggregator: Aggregator | None = None, **options: Any) -> None:
        check_bases(type(self))
        flowers = {name: options.pop(name) for name in list(options) if name not in OPTIONS}
        try:
            super().__init__(**flowers)
        except TypeError:  # Only now, since a base may take keywords that its signature hides.
            check_keywords(flowers, _keywords(type(self)))
            raise
        _defend(self, type(self).__name__, Settings.of(aggregator=aggregator, **options))


class Wrapping(Defended):
    """The constructor of both `Robust` classes. Their other attributes are the strategy's."""

    def __init__(self, strategy: Any, aggregator: Aggregator | None = None, **options: Any) -> None:
        check_wrappable(strategy, self._fedrobust_api)
        name, its_own = type(strategy).__name__, _keywords(type(strategy))
        check_keywords(options, its_own)
        for option in options.keys() - OPTIONS:
            raise TypeError(f"{option} is an option of {name}: write Robust({name}({option}=...))")
        _defend(self, f"Robust({name})", Settings.of(aggregator=aggregator, **options))
        self.strategy = strategy

    @property
    def _fedrobust_core(self) -> object:
        return core_of(self.strategy)

    def _fedrobust_behind(self, name: str) -> Hook:
        return own_hook(self.strategy, name)

    _fedrobust_inner = _fedrobust_behind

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


def _keywords(strategy_class: type) -> list[str]:
    """What the constructors of a strategy and of its bases take."""
    constructors = (vars(base).get("__init__") for base in strategy_class.__mro__)
    named = (inspect.getfullargspec(each) for each in constructors if inspect.isfunction(each))
    return [name for each in named for name in (*each.args[1:], *each.kwonlyargs)]


def _defend(defended: Defended, title: str, settings: Settings) -> None:
    """Give a strategy its `Run`. A folder that cannot be written is an error now, not later."""
    folders = {}
    for option in ("spool_dir", "checkpoint_dir"):
        if getattr(settings, option) is None:
            continue
        if defended._fedrobust_api is legacy:
            raise ValueError(
                f"{option} needs the message API (fedrobust.FedRobust or fedrobust.Robust): the "
                "legacy server holds every reply itself, and cannot resume"
            )
        folder = folders[option] = Path(getattr(settings, option)).absolute()
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(error.errno, f"cannot use {option} {folder}: {error.strerror}") from None
    if "checkpoint_dir" in folders and settings.report_path is None:  # to restore the reports from
        settings = replace(settings, report_path=folders["checkpoint_dir"] / "history.jsonl")
    defended._defence = Engine(title, settings)
    defended._fedrobust_run = Run(defended._defence, **folders)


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
